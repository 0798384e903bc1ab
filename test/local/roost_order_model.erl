%% The eviction orders, as plain lists that follow the manual's words and ignore speed.
-module(roost_order_model).

-export([new/1, write/2, read/2, remove/2, victim/1, top/1]).

%% Each list holds `{Key, Score}'. The queue is the one that keys leave from, latest arrival first.
-record(order, {policy, queue = [], frequent = [], written = []}).


new(Policy) ->
    #order{policy = Policy}.


write(Key, #order{policy = {two_tier, _, RecentSize}} = Order) ->
    #order{queue = Recent, written = Written} = Others = remove(Key, Order),
    Entered = Others#order{queue = [{Key, score(Key, Order)} | Recent], written = Written ++ [Key]},
    case length(Recent) >= RecentSize of
        true -> promote(hd(by_score(Entered#order.queue, Entered)), Entered);
        false -> Entered
    end;
write(Key, Order) ->
    read(Key, Order).


read(Key, #order{policy = {two_tier, _, _}, queue = Recent, frequent = Frequent} = Order) ->
    Raise = fun(Tier) -> lists:keyreplace(Key, 1, Tier, {Key, score(Key, Order) + 1}) end,
    Order#order{queue = Raise(Recent), frequent = Raise(Frequent)};
read(Key, #order{queue = Queue} = Order) ->
    Order#order{queue = [{Key, score(Key, Order) + 1} | lists:keydelete(Key, 1, Queue)]}.


remove(Key, #order{queue = Queue, frequent = Frequent, written = Written} = Order) ->
    Order#order{
      queue = lists:keydelete(Key, 1, Queue),
      frequent = lists:keydelete(Key, 1, Frequent),
      written = lists:delete(Key, Written)
     }.


%% The key to leave next, and the order once it has been chosen.
victim(#order{policy = lru, queue = Queue} = Order) ->
    {element(1, lists:last(Queue)), Order};
victim(#order{policy = lfu, queue = Queue} = Order) ->
    {element(1, hd(lists:keysort(2, Queue))), Order};
victim(#order{queue = [], frequent = Frequent} = Order) ->
    {element(1, lists:last(by_score(Frequent, Order))), Order};
victim(Order) ->
    Swapped = swap(Order),
    {element(1, lists:last(Swapped#order.queue)), Swapped}.


%% As roost:top/2, without the scores of `lru', which mean nothing but their order.
top(#order{policy = lru, queue = Queue}) ->
    [ #{key => Key} || {Key, _} <- Queue ];
top(#order{policy = lfu, queue = Queue}) ->
    [ #{key => Key, score => Score} || {Key, Score} <- lists:reverse(lists:keysort(2, Queue)) ];
top(#order{queue = Recent, frequent = Frequent} = Order) ->
    [ #{key => Key, score => Score, tier => Name}
      || {Name, Tier} <- [{frequent, Frequent}, {recent, Recent}],
         {Key, Score} <- by_score(Tier, Order) ].


swap(#order{frequent = []} = Order) ->
    Order;
swap(#order{queue = Recent, frequent = Frequent} = Order) ->
    case {hd(by_score(Recent, Order)), lists:last(by_score(Frequent, Order))} of
        {{Key, High} = Best, {_, Low} = Worst} when Low < High ->
            Order#order{
              queue = lists:keyreplace(Key, 1, Recent, Worst),
              frequent = [Best | Frequent -- [Worst]]
             };
        _ ->
            Order
    end.


promote(Entry, #order{queue = Recent, frequent = Frequent} = Order) ->
    Order#order{queue = Recent -- [Entry], frequent = [Entry | Frequent]}.


%% Highest first; of equals, the one written earlier.
by_score(Tier, #order{written = Written}) ->
    ByAge = [ Entry || Key <- Written, {Own, _} = Entry <- Tier, Own =:= Key ],
    lists:sort(fun({_, A}, {_, B}) -> A >= B end, ByAge).


score(Key, #order{queue = Queue, frequent = Frequent}) ->
    proplists:get_value(Key, Queue ++ Frequent, 0).
