%% @private
%% The backend of `{cluster, partition}'. It takes each call to the nodes that own its keys.
-module(roost_partition).
-behaviour(roost_backend).

-export([call/2, step/2, run/2, place/3, pause/1, failure/3, refuse_fill/0]).

-include("roost_cluster.hrl").

%% While nodes join or leave they disagree for a moment about who owns a key. A call keeps trying
%% for this many milliseconds.
-define(RETRY_MILLIS, 500).

-define(LARGEST_OPERATION, (1 bsl 30)).

%% A batch larger than this goes in several requests.
-define(REQUEST_BYTES, (16 * 1024 * 1024)).


-spec call(#view{}, roost_operation:operation()) -> term().
call(View, {fetch, Key, Request}) ->
    roost_partition_fetch:fetch(View, Key, Request);
call(View, {fetch_many, Keys, Request}) ->
    roost_partition_fetch:fetch_many(View, Keys, Request);
call(_View, {fill, _Fun, _Write, _Replacing}) ->
    refuse_fill();
call(View, {get_many, Keys}) ->
    Distinct = lists:uniq(lists:filter(fun roost_term:is_key/1, Keys)),
    Results = run(View, [ {lookup, Key} || Key <- Distinct ]),
    maps:from_list([ {Key, Value} || {Key, {ok, Value}} <- lists:zip(Distinct, Results) ]);
call(View, {put_many, Pairs, Write}) ->
    Results = run(View, [ {put, Key, Value, Write} || {Key, Value} <- Pairs ]),
    TooLarge = [ Key || {{Key, _Value}, {error, too_large}} <- lists:zip(Pairs, Results) ],
    case {worst(Results), TooLarge} of
        {ok, [_ | _]} -> {error, {too_large, TooLarge}};
        {Result, _} -> Result
    end;
call(View, {delete_where, Test, Spared}) ->
    Delete = fun(Keys) -> call(View, {delete_many, Keys, Spared}) end,
    case roost_cluster:delete_where(View, Test, Delete) of
        {error, _} = Error -> Error;
        {Here, Elsewhere} -> Here + Elsewhere
    end;
call(View, {delete_many, Keys, Spared}) ->
    worst(run(View, [ {delete, Key, Spared} || Key <- Keys ]));
call(#view{id = Id, store = Store} = View, {restore, Path, Options}) ->
    Run = fun(Steps) -> run(roost_cluster_view:of_cache(Id, Store), Steps) end,
    roost_cluster:restore(View, Path, Options#{fill => none, put => Run});
call(#view{id = Id, store = Store}, Operation)
  when element(1, Operation) =:= update; element(1, Operation) =:= compute ->
    %% These run here, since the owner may not have the function's code.
    roost_steps:run(fun(Step) -> step(roost_cluster_view:of_cache(Id, Store), Step) end, Operation);
call(#view{store = Store} = View, pop) ->
    Result = roost_store:call(Store, pop),
    roost_cluster_outbox:post(View, private, roost_cluster_items:effect(pop, Result)),
    Result;
call(#view{store = Store, relay = Relay} = View, Operation)
  when element(1, Operation) =:= clear; element(1, Operation) =:= delete_tag ->
    ok = roost_invalidate:call(View, Operation),
    Result = confirm(roost_cluster_view:of_cache(Store)),
    case roost_cluster_view:renew(View) of
        %% The invalidation may have ended with its relay.
        #view{relay = Other} = Renewed when Other =/= Relay -> call(Renewed, Operation);
        _SameOrGone -> Result
    end;
call(View, nodes) ->
    roost_cluster:nodes(View);
call(View, sync) ->
    roost_cluster_sync:sync(View, nodes());
call(View, OfOneKey) ->
    case {run_one(View, OfOneKey), roost_operation:access(OfOneKey)} of
        {{error, unavailable}, read} -> error;
        {Result, _Access} -> Result
    end.


-spec refuse_fill() -> no_return().
refuse_fill() ->
    roost_error:misuse("fill can't be used under ~ts, since it would not hear of deletes "
                       "at other nodes; use fetch_many or put_many",
                       [roost_shape:form(partition)]).


%% The owner has to answer in time, so a long wait for a turn is split into several requests.
-spec step(#view{}, roost_operation:operation()) -> term().
step(View, {take_turn, Key, Pid, Limit, infinity}) ->
    run_one(View, {take_turn, Key, Pid, Limit, roost_cluster_task:timeout() div 2});
step(View, Step) ->
    run_one(View, Step).


confirm(#view{peers = Peers} = View) ->
    Answering = [ Node || {Node, {_Relay, Status}} <- maps:to_list(Peers), Status =/= stalled ],
    case roost_cluster_sync:confirm_unless_silent(View, Answering) of
        ok when length(Answering) =:= map_size(Peers), View#view.unmet =:= [] -> ok;
        _ -> {error, unavailable}
    end.


worst(Results) ->
    case lists:member({error, unavailable}, Results) of
        true -> {error, unavailable};
        false -> ok
    end.


%% A key of this node needs no measuring of the value, and no message.
run_one(View, Operation) ->
    Key = roost_operation:key(Operation),
    case roost_term:is_key(Key) of
        true -> run_here_first(roost_partition_owner:await_keys(View, [Key]), View, Operation);
        false -> hd(run(View, [Operation]))
    end.


run_here_first(Ready, View, Operation) ->
    case roost_partition_owner:run(Ready, Operation) of
        moved -> hd(run(View, [Operation]));
        Result -> Result
    end.


%% The results of the operations, in their order.
-spec run(#view{}, [roost_operation:operation()]) -> [term()].
run(View, Operations) ->
    Results = slice(lists:enumerate(Operations), View, [], 0, []),
    [ Result || {_Index, Result} <- lists:keysort(1, Results) ].


slice(Left, View, Slice, Bytes, Results) when Left =:= []; Bytes > ?REQUEST_BYTES ->
    More = dispatch(View, lists:reverse(Slice), Bytes, unset, Results),
    case Left of
        [] -> More;
        _ -> slice(Left, View, [], 0, More)
    end;
slice([{Index, Operation} | Left], #view{store = Store} = View, Slice, Bytes, Results) ->
    {Access, Key} = roost_partition_owner:classify(Operation),
    case measure(Key, Operation) of
        unstorable ->
            %% Every node would give the same answer, and change nothing.
            Result = roost_partition_owner:perform(Store, Operation),
            slice(Left, View, Slice, Bytes, [{Index, Result} | Results]);
        Size when Size > ?LARGEST_OPERATION ->
            slice(Left, View, [{Key, {Index, {too_large, Key, Access}}} | Slice], Bytes, Results);
        Size ->
            slice(Left, View, [{Key, {Index, Operation}} | Slice], Bytes + Size, Results)
    end.


measure(Key, Operation) ->
    case roost_term:is_key(Key) of
        true -> roost_term:wire_bytes(Operation, ?LARGEST_OPERATION);
        false -> unstorable
    end.


dispatch(_View, [], _Bytes, _RetryUntil, Results) ->
    Results;
dispatch(gone, Items, _Bytes, _RetryUntil, Results) ->
    [ {Index, {error, unavailable}} || {_Key, {Index, _Operation}} <- Items ] ++ Results;
dispatch(View, Items, Bytes, RetryUntil, Results) ->
    {Placed, Unplaced} = place(View, fun({Key, _Numbered}) -> Key end, Items),
    Deadline = roost_cluster_task:deadline(),
    Started = [ {Node, Share, start(View, Node, Share, Bytes, Deadline)}
                || {Node, Share} <- Placed ],
    Answers = Unplaced ++ lists:append([ collect(View, Request, Deadline) || Request <- Started ]),
    {Moved, Final} = lists:partition(fun({_Item, Answer}) -> Answer =:= moved end, Answers),
    More = [ conclude(View, Answer) || Answer <- Final ] ++ Results,
    retry(View, [ Item || {Item, moved} <- Moved ], Bytes, RetryUntil, More).


retry(_View, [], _Bytes, _RetryUntil, Results) ->
    Results;
retry(View, Items, Bytes, RetryUntil, Results) ->
    case pause(RetryUntil) of
        exhausted -> [ conclude(View, {Item, unavailable}) || Item <- Items ] ++ Results;
        Until -> dispatch(roost_cluster_view:renew(View), Items, Bytes, Until, Results)
    end.


start(_View, local, _Share, _Bytes, _Deadline) ->
    here;
start(View, Node, Share, Bytes, Deadline) ->
    Operations = [ Operation || {_Key, {_Index, Operation}} <- Share ],
    Heartbeat = roost_cluster_view:heartbeat(View, Node),
    {There, Here} = roost_cluster_heartbeat:expiry(Heartbeat, Bytes, Deadline),
    Address = roost_cluster_rpc:address(View),
    Run = {run, Operations, There, roost_partition_check:caller_for_owner(View)},
    Ask = fun() -> roost_cluster_rpc:call(Node, Address, Run, infinity) end,
    Task = roost_cluster_task:start(Ask),
    case lists:all(fun is_read/1, Operations) of
        true -> {Task, erlang:monotonic_time(millisecond)};
        false -> {Task, Here}
    end.


is_read(Operation) ->
    {Access, _Key} = roost_partition_owner:classify(Operation),
    Access =:= read.


collect(View, {local, Share, here}, _Deadline) ->
    Ready = roost_partition_owner:await_keys(View, [ Key || {Key, _Numbered} <- Share ]),
    [ {Item, roost_partition_owner:run(Ready, Operation)}
      || {_Key, {_Index, Operation}} = Item <- Share ];
collect(View, {Node, Share, {Task, Expiry}}, Deadline) ->
    Heartbeat = roost_cluster_view:heartbeat(View, Node),
    case roost_cluster_task:await(Task, Deadline, {not_before, Expiry, Heartbeat}) of
        {ok, {ok, Answers}} ->
            [ {Item, roost_partition_check:received(View, remote, Operation, Answer)}
              || {{_Key, {_Index, Operation}} = Item, Answer} <- lists:zip(Share, Answers) ];
        Failed ->
            Answer = failure(View, Node, Failed),
            %% An owner whose connection is lost may still have the request, and make it until it
            %% expires.
            case Answer of
                unavailable -> timer:sleep(roost_deadline:time_left(Expiry));
                moved -> ok
            end,
            [ {Item, Answer} || Item <- Share ]
    end.


%% If a write could not reach its owner, the owner must not serve the old value when it is back. Nor
%% may a later fetch join a load that a node began without the owner.
conclude(View, {{Key, {Index, Operation}}, unavailable}) ->
    {Access, _Key} = roost_partition_owner:classify(Operation),
    _ = case roost_operation:is_replacing(Access) of
            true when element(1, Operation) =:= delete -> roost_invalidate:call(View, Operation);
            true -> roost_invalidate:call(View, {delete, Key, nothing});
            false -> ok
        end,
    {Index, {error, unavailable}};
conclude(_View, {{_Key, {Index, _Operation}}, Result}) ->
    {Index, Result}.


%% Groups items by the owner of their key, if it can be asked now, and says why not for the rest.
-spec place(#view{}, fun((Item) -> roost:key()), [Item]) ->
          {[{local | node(), [Item]}], [{Item, moved | unavailable}]}.
place(View, KeyOf, Items) ->
    OwnerOf = fun(Item) -> roost_cluster_view:owner(View, KeyOf(Item)) end,
    ByOwner = maps:groups_from_list(OwnerOf, Items),
    Shares = [ {reach(View, Owner), Owner, Share} || {Owner, Share} <- maps:to_list(ByOwner) ],
    {[ {Owner, Share} || {ready, Owner, Share} <- Shares ],
     [ {Item, Why} || {Why, _Owner, Share} <- Shares, Why =/= ready, Item <- Share ]}.


reach(_View, local) ->
    ready;
reach(#view{peers = Peers, heartbeats = Heartbeats}, Node) ->
    case {Peers, roost_cluster_rpc:is_connected(Node)} of
        {#{Node := {_Relay, ready}}, true} -> unless_silent(map_get(Node, Heartbeats), ready);
        {#{Node := {_Relay, joining}}, true} -> unless_silent(map_get(Node, Heartbeats), moved);
        {#{Node := {_Relay, stalled}}, true} -> unavailable;
        _JoiningOrLeaving -> moved
    end.


unless_silent(Heartbeat, Otherwise) ->
    case roost_cluster_heartbeat:is_silent(Heartbeat) of
        true -> unavailable;
        false -> Otherwise
    end.


%% Classifies a request that got no answer. It may be repeated only if it surely had no effect.
-spec failure(#view{}, local | node(), {ok | error, term()}) -> moved | unavailable.
failure(_View, _Node, {ok, {error, Refusal}}) when Refusal =:= absent; Refusal =:= incompatible ->
    moved;
failure(View, Node, {error, timeout}) ->
    roost_cluster_relay_client:stall(View, Node),
    unavailable;
failure(_View, _Node, _Lost) -> unavailable.


%% Waits a moment before a call tries again, and gives what to pass the next time.
-spec pause(integer() | unset) -> integer() | exhausted.
pause(unset) ->
    pause(erlang:monotonic_time(millisecond) + ?RETRY_MILLIS);
pause(Until) ->
    case roost_deadline:time_left(Until) of
        0 -> exhausted;
        Left ->
            timer:sleep(1 + (?RETRY_MILLIS - Left) div 4),
            Until
    end.
