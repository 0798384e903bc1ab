%% @private
%% What a node does with its own share of a partitioned cache.
-module(roost_partition_owner).

-export([await_keys/2, run/2, run/3, perform/2, classify/1, owns/2, serves/2, guard/3]).

-export_type([request/0]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

%% An operation on one key. `too_large' stands for a write that could not be sent.
-type request() :: roost_operation:operation() |
                   {too_large, roost:key(), roost_operation:access()}.

%% How long a call waits for its keys to arrive.
-define(TIMEOUT, 1000).


%% Gives a view in which this node serves those of the keys that it owns, if their entries are here
%% by then. Only during a rebalance is there anything to wait for.
-spec await_keys(#view{}, [roost:key()]) -> #view{}.
await_keys(#view{in_transit = []} = View, _Keys) ->
    View;
await_keys(#view{in_transit = InTransit, relay = Relay} = View, Keys) ->
    Wanted = [ Key || Key <- Keys, owns(View, Key), roost_ring:is_any_owner(Key, InTransit) ],
    case Wanted =:= [] orelse roost_cluster_relay_client:ask(Relay, {want, Wanted}, ?TIMEOUT) of
        Done when Done =:= true; Done =:= ok -> View#view{in_transit = []};
        _NotYet -> View
    end.


%% `moved' if this node does not serve the key, in which case the request has left no trace.
-spec run(#view{}, request()) -> term() | moved.
run(View, Request) ->
    {Access, Key} = classify(Request),
    try
        case serves(View, Key) of
            false -> moved;
            true when Access =:= read -> unless_taken(View, perform_checked(View, Request));
            true -> guard(View, Key, fun() -> write(View, Key, Access, Request) end)
        end
    catch
        error:?STOPPED -> moved
    end.


%% The entry may have been handed over just before it was looked for.
unless_taken(View, error) ->
    case roost_cluster_view:is_current(View) of
        true -> error;
        false -> moved
    end;
unless_taken(_View, Result) ->
    Result.


%% As run/2, for a caller on another node, who may give up at the time `Expiry'.
-spec run(#view{}, request(), integer()) -> term() | moved.
run(View, Request, Expiry) ->
    {Access, _Key} = classify(Request),
    case Access =:= read orelse not has_passed(Expiry) of
        true -> unless_late(View, Request, Expiry, run(View, Request));
        false -> moved
    end.


%% The node may have been frozen just now.
unless_late(#view{store = Store}, {put, Key, _Value, _Write}, Expiry, Result) ->
    case has_passed(Expiry) of
        true ->
            _ = roost_store:call_running(Store, {delete, Key, nothing}),
            moved;
        false ->
            Result
    end;
unless_late(_View, _Request, _Expiry, Result) ->
    Result.


has_passed(Time) -> erlang:monotonic_time(millisecond) >= Time.


-spec classify(request()) -> {roost_operation:access(), roost:key()}.
classify({too_large, Key, Access}) when Access =:= add; Access =:= restore ->
    {Access, Key};
classify({too_large, Key, _Access}) ->
    {replace, Key};
classify(Operation) ->
    {Access, {key, Key}} = roost_operation:classify(Operation),
    {Access, Key}.


%% A node that this one has yet to meet may take the key for its own, and hold a copy. If both nodes
%% have only incremented it, the copy on the smaller side is dropped.
write(#view{is_majority = IsMajority} = View, Key, Access, Request) ->
    Result = perform_checked(View, Request),
    case roost_operation:is_replacing(Access) orelse IsMajority andalso Access =/= restore of
        true -> roost_cluster_outbox:post(View, private, {key, Key});
        false -> ok
    end,
    Result.


perform_checked(#view{store = Store} = View, Request) ->
    roost_partition_check:serve(View, Request, fun() -> perform(Store, Request) end).


%% A version means something only in its own VM, so it travels with the node's name.
-spec perform(roost_store:store(), request()) -> term().
perform(Store, {peek_version, _Key, _Token} = Step) ->
    case roost_local:call(Store, Step) of
        {ok, Value, Version} -> {ok, Value, {node(), erlang:system_info(creation), Version}};
        Other -> Other
    end;
perform(Store, {swap, Key, Value, Write, {Node, Creation, Version}, Action, Token}) ->
    case {node(), erlang:system_info(creation)} of
        {Node, Creation} ->
            roost_local:call(Store, {swap, Key, Value, Write, Version, Action, Token});
        _Other ->
            {error, changed}
    end;
perform(Store, {too_large, Key, _Access} = Request) ->
    _ = case classify(Request) of
            {replace, Key} -> roost_store:call(Store, {delete, Key, nothing});
            _KeepsOldValue -> ok
        end,
    roost_store:call(Store, {count, too_large, 1}),
    {error, too_large};
perform(Store, Operation) ->
    roost_local:call(Store, Operation).


-spec owns(#view{}, roost:key()) -> boolean().
owns(View, Key) ->
    roost_cluster_view:owner(View, Key) =:= local.


-spec serves(#view{}, roost:key()) -> boolean().
serves(#view{is_joining = IsJoining, in_transit = InTransit} = View, Key) ->
    not IsJoining andalso owns(View, Key) andalso not roost_ring:is_any_owner(Key, InTransit).


%% Makes a write that a rebalance can't miss. The rebalance waits for the write, but not for ever,
%% so a write that took longer is undone if the key has moved.
-spec guard(#view{}, roost:key(), fun(() -> Result)) -> Result | moved.
guard(#view{barrier = Barrier} = View, Key, Write) ->
    case roost_cluster_barrier:pass(Barrier, fun() -> write_if_current(View, Write) end) of
        {moved, _IsAwaited} -> moved;
        {{written, Result}, true} -> Result;
        {{written, Result}, false} -> undo_unless_kept(View, Key, Result)
    end.


write_if_current(View, Write) ->
    case roost_cluster_view:is_current(View) of
        true -> {written, Write()};
        false -> moved
    end.


undo_unless_kept(#view{store = Store} = View, Key, Result) ->
    case roost_cluster_view:is_current(View) orelse still_owns(View, Key) of
        true ->
            Result;
        false ->
            _ = roost_store:call_running(Store, {delete, Key, nothing}),
            moved
    end.


still_owns(#view{id = Id}, Key) ->
    case roost_cluster_view:find(Id) of
        gone -> false;
        Current -> owns(Current, Key)
    end.
