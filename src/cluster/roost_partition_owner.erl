%% @private
%% What a node does with its own share of a partitioned cache.
-module(roost_partition_owner).

-export([run/2, run/3, perform/2, classify/1, owns/2, keeps/2, sweep/1]).

-export_type([request/0]).

-include("roost_cluster.hrl").

%% An operation on one key. `too_large' stands for a write that could not be sent.
-type request() :: roost_operation:operation() |
                   {too_large, roost:key(), roost_operation:access()}.


%% `moved' if the key is not this node's, in which case the request has left no trace.
-spec run(#view{}, request()) -> term() | moved.
run(#view{store = Store} = View, Request) ->
    {Access, Key} = classify(Request),
    try
        case owns(View, Key) of
            false -> moved;
            true when Access =:= read -> perform(Store, Request);
            true -> written(View, Key, Access, perform(Store, Request))
        end
    catch
        %% The cache was stopped.
        error:badarg -> moved
    end.


%% As run/2, for another node, whose caller may have given up from the time `Expiry'.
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
            _ = roost_store:call_running(Store, {delete, Key}),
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


%% A node that this one has yet to meet may think that the key is its own, and hold a copy. Where
%% both have only counted, that of the smaller side goes.
written(#view{is_majority = IsMajority} = View, Key, Access, Result) ->
    IsNews = roost_operation:is_replacing(Access) orelse IsMajority andalso Access =/= restore,
    case IsNews of
        true -> roost_cluster_outbox:post(View, newcomers, {key, Key});
        false -> ok
    end,
    case keeps(View, Key) of
        true -> Result;
        false -> moved
    end.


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
            {replace, Key} -> roost_store:call(Store, {delete, Key});
            _KeepsOldValue -> ok
        end,
    roost_store:call(Store, {count, too_large, 1}),
    {error, too_large};
perform(Store, Operation) ->
    roost_local:call(Store, Operation).


-spec owns(#view{}, roost:key()) -> boolean().
owns(View, Key) ->
    roost_cluster_view:owner(View, Key) =:= local.


%% After a write under `View': whether the key is still this node's. If not, the sweep may have
%% passed it already, so it is removed here.
-spec keeps(#view{}, roost:key()) -> boolean().
keeps(#view{id = Id, epoch = Epoch, store = Store}, Key) ->
    IsKept = case roost_cluster_view:find(Id) of
                 #view{epoch = Epoch} -> true;
                 #view{} = Current -> owns(Current, Key);
                 gone -> false
             end,
    case IsKept of
        true -> true;
        false ->
            _ = roost_store:call_running(Store, {delete, Key}),
            false
    end.


%% Removes the keys that are not this node's.
-spec sweep(#view{}) -> ok.
sweep(View) ->
    sweep(View, 0).


sweep(_View, done) ->
    ok;
sweep(#view{id = Id, store = Store}, Position) ->
    %% The keys of a node that has left meanwhile may be this one's by now.
    Current = roost_cluster_view:find(Id),
    case {Current, roost_store:call_running(Store, {list, Position, keys})} of
        {#view{} = View, {Keys, Next}} ->
            _ = [ roost_store:call_running(Store, {delete, Key})
                  || Key <- Keys, not owns(View, Key) ],
            sweep(View, Next);
        _Stopped ->
            ok
    end.
