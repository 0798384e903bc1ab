%% @private
%% What a node does with its own share of a partitioned cache.
-module(roost_partition_owner).

-export([run/2, perform/3, is_read/1, owns/2, keeps/2, sweep/1]).

-include("roost_cluster.hrl").


%% `moved' if the key is not this node's, in which case the operation has left no trace.
-spec run(#view{}, roost_partition:operation()) -> term() | moved.
run(#view{local = Local} = View, {Function, [Key | _] = Args}) ->
    try
        case {owns(View, Key), is_read(Function)} of
            {false, _} -> moved;
            {true, true} -> perform(Local, Function, Args);
            {true, false} -> written(View, Key, perform(Local, Function, Args))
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


%% Besides the NIFs: `incr'; `replace', which writes if the key still has a given value; and
%% `too_large', which stands for a write that could not be sent.
-spec perform(roost_native:direct(), atom(), [term()]) -> term().
perform(Local, incr, [Key, By, Options]) ->
    roost_update:incr(Local, Key, By, Options);
perform(Local, replace, [Key, New, Ttl, Tags, Old]) ->
    case roost_native:call(witness, [Local, Key]) of
        {ok, Old, Witness} -> roost_native:call(put_if, [Local, Key, New, Ttl, Tags, Witness]);
        _ -> {error, changed}
    end;
perform(Local, too_large, [Key, Function]) ->
    Function =:= put_if orelse roost_native:call(delete, [Local, Key]),
    {error, too_large};
perform(Local, Function, Args) ->
    roost_native:call(Function, [Local | Args]).


-spec is_read(atom()) -> boolean().
is_read(Function) ->
    Function =:= lookup orelse Function =:= peek orelse Function =:= ttl.


-spec owns(#view{}, roost:key()) -> boolean().
owns(View, Key) ->
    roost_cluster_view:owner(View, Key) =:= local.


%% After a write under `View': whether the key is still this node's. If not, the sweep may have
%% passed it already, so it is removed here.
-spec keeps(#view{}, roost:key()) -> boolean().
keeps(#view{id = Id, epoch = Epoch, local = Local}, Key) ->
    IsKept = case roost_cluster_view:find(Id) of
                 #view{epoch = Epoch} -> true;
                 #view{} = Current -> owns(Current, Key);
                 gone -> false
             end,
    IsKept orelse roost_native:call_running(delete, [Local, Key]),
    IsKept.


%% Removes the keys that are not this node's.
-spec sweep(#view{}) -> ok.
sweep(View) ->
    sweep(View, 0).


sweep(_View, done) ->
    ok;
sweep(#view{local = Local} = View, Position) ->
    case roost_native:call_running(list, [Local, Position, pairs]) of
        {Pairs, Next} ->
            _ = [ roost_native:call_running(delete, [Local, Key]) || {Key, _Value} <- Pairs, not owns(View, Key) ],
            sweep(View, Next);
        stopped ->
            ok
    end.
