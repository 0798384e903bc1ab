%% @private
%% What a node does with its own share of a partitioned cache.
-module(roost_partition_owner).

-export([run/2, run/3, perform/3, is_replacing/2, owns/2, keeps/2, sweep/1]).

-include("roost_cluster.hrl").


%% `moved' if the key is not this node's, in which case the operation has left no trace.
-spec run(#view{}, roost_partition:operation()) -> term() | moved.
run(#view{store = Store} = View, {Function, [Key | _] = Args}) ->
    try
        case {owns(View, Key), ?IS_READ(Function)} of
            {false, _} -> moved;
            {true, true} -> perform(Store, Function, Args);
            {true, false} -> written(View, Key, is_replacing(Function, Args), Function, perform(Store, Function, Args))
        end
    catch
        %% The cache was stopped.
        error:badarg -> moved
    end.


%% As run/2, for another node, whose caller may have given up from the time `Expiry'.
-spec run(#view{}, roost_partition:operation(), integer()) -> term() | moved.
run(View, {Function, _Args} = Operation, _Expiry) when ?IS_READ(Function) ->
    run(View, Operation);
run(#view{store = Store} = View, {Function, [Key | _]} = Operation, Expiry) ->
    case erlang:monotonic_time(millisecond) < Expiry of
        true ->
            Result = run(View, Operation),
            %% The node may have been frozen just now.
            IsLate = Function =:= put_with andalso erlang:monotonic_time(millisecond) >= Expiry,
            if IsLate -> _ = roost_store:call_running(delete, [Store, Key]), moved; true -> Result end;
        false ->
            moved
    end.


%% Whether a write says that the key's old value is wrong. One that builds on it, as a count does, does not.
-spec is_replacing(atom(), [term()]) -> boolean().
is_replacing(swap, [_Key, _Value, _Ttl, _Tags, _Version, Action, _Token]) -> Action =/= replace;
is_replacing(expire, [_Key, Ttl]) -> Ttl =:= 0;
is_replacing(too_large, [_Key, Function]) -> Function =/= put_new andalso Function =/= put_saved;
is_replacing(Function, _Args) -> lists:member(Function, [put_with, push, delete, take]).


%% A node that this one has yet to meet may think that the key is its own, and hold a copy. Where both
%% have only counted, that of the smaller side goes.
written(#view{is_majority = IsMajority} = View, Key, IsReplacing, Function, Result) ->
    (IsReplacing orelse IsMajority andalso Function =/= put_saved) andalso roost_cluster_outbox:post(View, newcomers, {key, Key}),
    case keeps(View, Key) of
        true -> Result;
        false -> moved
    end.


%% Besides the calls of roost_local there is `too_large', which stands for a write that could not be
%% sent. A version means something only in its own VM, so it travels with the node's name.
-spec perform(roost_store:store(), atom(), [term()]) -> term().
perform(Store, peek_version, Args) ->
    case roost_local:call(Store, peek_version, Args) of
        {ok, Value, Version} -> {ok, Value, {node(), erlang:system_info(creation), Version}};
        Other -> Other
    end;
perform(Store, swap, [Key, Value, Ttl, Tags, {Node, Creation, Version} | Rest]) ->
    case {node(), erlang:system_info(creation)} of
        {Node, Creation} -> roost_local:call(Store, swap, [Key, Value, Ttl, Tags, Version | Rest]);
        _ -> {error, changed}
    end;
perform(Store, too_large, [Key, Function]) ->
    is_replacing(too_large, [Key, Function]) andalso roost_store:call(delete, [Store, Key]),
    roost_store:call(count, [Store, too_large, 1]),
    {error, too_large};
perform(Store, Function, Args) ->
    roost_local:call(Store, Function, Args).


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
    IsKept orelse roost_store:call_running(delete, [Store, Key]),
    IsKept.


%% Removes the keys that are not this node's.
-spec sweep(#view{}) -> ok.
sweep(View) ->
    sweep(View, 0).


sweep(_View, done) ->
    ok;
sweep(#view{id = Id, store = Store}, Position) ->
    %% The keys of a node that has left meanwhile may be this one's by now.
    case {roost_cluster_view:find(Id), roost_store:call_running(list, [Store, Position, keys])} of
        {#view{} = View, {Keys, Next}} ->
            _ = [ roost_store:call_running(delete, [Store, Key]) || Key <- Keys, not owns(View, Key) ],
            sweep(View, Next);
        _Stopped ->
            ok
    end.
