%% A cache as a map. It predicts the result of each call and all that the cache then holds.
-module(roost_cache_model).

-export([new/1, call/3, entries/1, tags/1, written/1, top/1, puts/1]).

-record(entry, {value, tags, limit, deadline, kind}).
-record(model, {options, order, entries = #{}, now = 0, survivors = [], written = []}).


new(#{policy := Policy} = Options) ->
    #model{options = Options, order = roost_order_model:new(Policy)}.


%% `Survivors' are the keys that the real cache has after the call. They settle the one thing that
%% can't be predicted: which key `adaptive' evicts, when the model says that one must go.
call(Call, Survivors, Model) ->
    {Result, Next} = step(Call, Model#model{survivors = Survivors}),
    HasExpired = fun(#entry{deadline = Deadline}) -> Deadline =< Next#model.now end,
    {Result, remove_where(HasExpired, Next)}.


%% Each key with its value and the time it has left.
entries(#model{entries = Entries, now = Now}) ->
    Show = fun(_Key, #entry{value = Value, deadline = Deadline}) ->
                   {Value, add(Deadline, -Now)}
           end,
    maps:map(Show, Entries).


tags(#model{entries = Entries}) ->
    maps:map(fun(_Key, #entry{tags = Tags}) -> Tags end, Entries).


%% The calls that would store its entries in another model.
puts(#model{entries = Entries, now = Now}) ->
    Listed = maps:to_list(Entries),
    [ {put, Key, Value, #{tags => Tags, ttl => add(Limit, -Now), kind => Kind}}
      || {Key, #entry{value = Value, tags = Tags, limit = Limit, kind = Kind}} <- Listed ].


%% Every key and value that was ever stored.
written(#model{written = Written}) ->
    Written.


top(#model{order = Order}) ->
    roost_order_model:top(Order).


step({advance, Millis}, #model{now = Now} = Model) ->
    {ok, Model#model{now = Now + Millis}};
step({clear}, Model) ->
    {ok, remove_where(fun(_Entry) -> true end, Model)};
step({delete_tag, Tag}, Model) ->
    {ok, remove_where(fun(#entry{tags = Tags}) -> lists:member(Tag, Tags) end, Model)};
step({sparing, Kinds, Removal}, #model{entries = Entries} = Model) ->
    {ok, #model{entries = Left}} = step(Removal, Model),
    Removed = [ Key
                || {Key, #entry{kind = Kind}} <- maps:to_list(Entries),
                   not is_map_key(Key, Left),
                   not lists:member(Kind, Kinds) ],
    {ok, lists:foldl(fun remove/2, Model, Removed)};
step({resize, #{max_entries := Size}}, #model{options = Options} = Model) ->
    {ok, element(2, evict_down_to(Size, Model#model{options = Options#{max_entries := Size}}))};
step({restore, Saved}, Model) ->
    Fitting = [ Entry || {_Key, Value, _Options} = Entry <- Saved, Value =/= too_large ],
    Put = fun({Key, Value, Options}, Before) -> element(2, write(Key, Value, Options, Before)) end,
    {{ok, length(Fitting)}, lists:foldl(Put, Model, Fitting)};
step({pop}, #model{entries = Entries} = Model) when map_size(Entries) =:= 0 ->
    {error, Model};
step({pop}, #model{entries = Entries} = Model) ->
    {[Pair], Next} = evict_down_to(map_size(Entries) - 1, Model),
    {{ok, Pair}, Next};
step(Call, #model{entries = Entries} = Model) ->
    on_key(Call, maps:get(element(2, Call), Entries, absent), Model).


on_key({put, Key, Value, Options}, _Entry, Model) ->
    {ok, element(2, write(Key, Value, Options, Model))};
on_key({push, Key, Value, Options}, _Entry, Model) ->
    {Evicted, Next} = write(Key, Value, Options, Model),
    {{ok, Evicted}, Next};
on_key({delete, Key}, _Entry, Model) ->
    {ok, remove(Key, Model)};
on_key({compute, Key, OnMiss, _OnHit}, absent, Model) ->
    {error, decide(OnMiss, Key, [], Model)};
on_key({compute, Key, _OnMiss, OnHit}, #entry{value = Value, tags = Tags}, Model) ->
    {{ok, Value}, decide(OnHit, Key, Tags, Model)};
on_key({update, Key, Mark, Options}, absent, Model) ->
    {{ok, {Mark, none}}, element(2, write(Key, {Mark, none}, Options#{kind => atomic}, Model))};
on_key({update, Key, Mark, Options}, #entry{value = Old} = Entry, Model) ->
    replace(Key, {Mark, Old}, Options, Entry, Model);
on_key({put_new, Key, Value, Options}, absent, Model) ->
    on_key({put, Key, Value, Options#{kind => atomic}}, absent, Model);
on_key({fetch, Key, Value, Options}, absent, Model) ->
    {{ok, Value}, element(2, write(Key, Value, Options#{kind => loaded}, Model))};
on_key({incr, Key, By, Options}, absent, Model) ->
    {{ok, By}, element(2, write(Key, By, Options#{kind => atomic}, Model))};
on_key(_Call, absent, Model) ->
    {error, Model};
on_key({put_new, _Key, _Value, _Options}, _Entry, Model) ->
    {{error, exists}, Model};
on_key({fetch, Key, _Value, _Options}, Entry, Model) ->
    on_key({lookup, Key}, Entry, Model);
on_key({lookup, Key}, #entry{value = Value} = Entry, Model) ->
    {{ok, Value}, reorder(read, Key, store(Key, Entry, Model))};
on_key({peek, _Key}, #entry{value = Value}, Model) ->
    {{ok, Value}, Model};
on_key({take, Key}, #entry{value = Value}, Model) ->
    {{ok, Value}, remove(Key, Model)};
on_key({expire, Key, Ttl}, Entry, #model{now = Now} = Model) ->
    {ok, store(Key, Entry#entry{limit = add(Ttl, Now)}, Model)};
on_key({incr, Key, By, Options}, #entry{value = Count} = Entry, Model) when is_integer(Count) ->
    replace(Key, Count + By, Options, Entry, Model);
on_key({incr, _Key, _By, _Options}, _Entry, Model) ->
    {{error, not_an_integer}, Model}.


decide(keep, _Key, _Tags, Model) ->
    Model;
decide(delete, Key, _Tags, Model) ->
    remove(Key, Model);
decide({put, Value, Options}, Key, Tags, Model) ->
    element(2, write(Key, Value, maps:merge(#{tags => Tags, kind => atomic}, Options), Model)).


replace(Key, Value, Options, #entry{tags = Tags} = Old, Model) ->
    New = Old#entry{value = Value, tags = maps:get(tags, Options, Tags), kind = atomic},
    {{ok, Value}, store_new(Key, New, Model)}.


store_new(Key, #entry{value = Value} = Entry, #model{written = Written} = Model) ->
    reorder(write, Key, store(Key, Entry, Model#model{written = [{Key, Value} | Written]})).


write(Key, Value, Given, #model{options = Options, entries = Entries, now = Now} = Model) ->
    #{max_entries := Size} = Options,
    Ttl = maps:get(ttl, maps:merge(Options, Given)),
    #{tags := Tags, kind := Kind} = maps:merge(#{tags => [], kind => put}, Given),
    Entry = #entry{value = Value, tags = Tags, limit = add(Ttl, Now), kind = Kind},
    case is_map_key(Key, Entries) orelse map_size(Entries) < Size of
        true ->
            {[], store_new(Key, Entry, Model)};
        false when Ttl =:= 0 ->
            {[], Model};
        false ->
            {Evicted, Roomy} = evict_down_to(Size - 1, Model),
            {Evicted, store_new(Key, Entry, Roomy)}
    end.


store(Key, Entry, #model{options = #{idle_ttl := Idle}, entries = Entries, now = Now} = Model) ->
    Deadline = min(Entry#entry.limit, add(Idle, Now)),
    Model#model{entries = Entries#{Key => Entry#entry{deadline = Deadline}}}.


evict_down_to(Size, #model{entries = Entries} = Model) when map_size(Entries) =< Size ->
    {[], Model};
evict_down_to(Size, #model{entries = Entries} = Model) ->
    {Key, Order} = victim(Model),
    {Others, Next} = evict_down_to(Size, remove(Key, Model#model{order = Order})),
    {[{Key, (map_get(Key, Entries))#entry.value} | Others], Next}.


victim(#model{options = #{policy := adaptive}, entries = Entries, survivors = Survivors} = Model) ->
    {hd(maps:keys(Entries) -- Survivors), Model#model.order};
victim(#model{order = Order}) ->
    roost_order_model:victim(Order).


remove(Key, #model{entries = Entries} = Model) ->
    reorder(remove, Key, Model#model{entries = maps:remove(Key, Entries)}).


remove_where(IsGone, #model{entries = Entries} = Model) ->
    Gone = [ Key || {Key, Entry} <- maps:to_list(Entries), IsGone(Entry) ],
    lists:foldl(fun remove/2, Model, Gone).


reorder(Change, Key, #model{order = Order} = Model) ->
    Model#model{order = roost_order_model:Change(Key, Order)}.


add(infinity, _Millis) -> infinity;
add(Time, Millis) -> Time + Millis.
