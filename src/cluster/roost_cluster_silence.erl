%% @private
%% How long this node has waited for another, whichever cache began it. A start or a stop counts its
%% timeouts from then, so a frozen node costs all of a node's caches one wait together.
-module(roost_cluster_silence).

-export([deadline/2, await_first_node/0]).

%% How long a node that has no connection waits for one. Discovery, such as dns_cluster's, connects
%% only after its own start has returned.
-define(FIRST_NODE_TIMEOUT, 1000).


-spec deadline(node(), Millis :: non_neg_integer()) -> integer().
deadline(Node, Millis) ->
    since(Node) + Millis.


%% When the question that the node has yet to answer was asked. If there is none, this asks one.
since(Node) ->
    {IsNew, Since} = first_time({silent, Node}),
    _ = [ spawn(fun() -> ask(Node) end) || IsNew ],
    Since.


ask(Node) ->
    group_leader(whereis(init), self()),
    _ = roost_cluster_rpc:call_connected(Node, {any, any}, probe),
    roost_cluster_view:delete({silent, Node}).


-spec await_first_node() -> ok.
await_first_node() ->
    case is_alive() andalso nodes() =:= [] of
        true -> await_first_node(element(2, first_time(first_node)) + ?FIRST_NODE_TIMEOUT);
        false -> ok
    end.


await_first_node(Deadline) ->
    case nodes() =:= [] andalso roost_deadline:time_left(Deadline) > 0 of
        true ->
            timer:sleep(2),
            await_first_node(Deadline);
        false ->
            ok
    end.


first_time(Key) ->
    roost_cluster_view:keep_first(Key, erlang:monotonic_time(millisecond)).
