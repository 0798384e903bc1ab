%% @private
%% What a node does with its own share of a partitioned cache.
-module(roost_partition_owner).

-export([run/2, perform/3, owns/2, keeps/2, sweep/1]).

-include("roost_cluster.hrl").


%% `moved' if the key is not this node's, in which case the operation has left no trace.
-spec run(#view{}, roost_partition:operation()) -> term() | moved.
run(#view{store = Store} = View, {Function, [Key | _] = Args}) ->
    try
        case {owns(View, Key), ?IS_READ(Function)} of
            {false, _} -> moved;
            {true, true} -> perform(Store, Function, Args);
            {true, false} -> written(View, Key, perform(Store, Function, Args))
        end
    catch
        %% The cache was stopped.
        error:badarg -> moved
    end.


%% A node that this one has yet to meet may think that the key is its own, and hold a copy.
written(View, Key, Result) ->
    roost_cluster_outbox:post(View, newcomers, {key, Key}),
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
    Function =:= put_new orelse roost_store:call(delete, [Store, Key]),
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
sweep(#view{store = Store} = View, Position) ->
    case roost_store:call_running(list, [Store, Position, pairs]) of
        {Pairs, Next} ->
            _ = [ roost_store:call_running(delete, [Store, Key]) || {Key, _Value} <- Pairs, not owns(View, Key) ],
            sweep(View, Next);
        stopped ->
            ok
    end.
