%% @private
%% Waits until other nodes have applied this one's invalidations.
-module(roost_cluster_sync).

-export([sync/2, await/3, confirm_unless_silent/2, pass_on/4, answer_probe/2]).

-include("roost_cluster.hrl").

-import(roost_cluster_relay_client, [ask/3]).

-type confirmation() :: ok | {error, {unconfirmed | incompatible, [node(), ...]}}.


%% Also reaches the members that only those nodes are connected to. A caller that wants all asks
%% every connected node, since `pg' may not yet have told of one that has the cache.
-spec sync(#view{}, [node()]) -> confirmation().
sync(#view{mode = Mode, relay = Relay, store = Store, clients = Clients} = View, Nodes) ->
    Visited = [node() | Nodes],
    case {confirm_beyond(View, Nodes -- Clients, Relay, Visited), Mode} of
        {ok, partition} -> sync_owners(roost_cluster_view:of_cache(Store));
        {Result, _Mode} -> Result
    end.


confirm_beyond(View, Nodes, Origin, Visited) ->
    Confirm = fun(Node, Deadline) ->
                      go_on(flush(View, Node, Origin, Deadline), Node, View, {Origin, Visited})
              end,
    ask_each(Nodes, Confirm, #{}, roost_cluster_task:deadline()).


go_on({ok, Links}, Node, View, {Origin, Visited}) ->
    case [ node(Link) || Link <- Links ] -- Visited of
        [] -> ok;
        Further -> ask_to_confirm(Node, View, {confirm, lists:usort(Further), Origin, Visited})
    end;
go_on(Answer, _Node, _View, _Search) ->
    Answer.


%% This node's writes went to their owners. A node that has yet to meet one of those may hold a
%% copy.
sync_owners(#view{peers = Peers} = View) ->
    Nodes = [node() | maps:keys(Peers)],
    Ask = fun(Node, _Deadline) -> ask_to_confirm(Node, View, {confirm, Nodes, own, Nodes}) end,
    ask_each(maps:keys(Peers), Ask, #{}, roost_cluster_task:deadline()).


ask_to_confirm(Node, View, Request) ->
    case roost_cluster_rpc:call_connected(Node, roost_cluster_rpc:address(View), Request) of
        {ok, {error, {unconfirmed, _}}} -> exit(timeout);
        {ok, {error, {incompatible, _}}} -> incompatible;
        {error, failed} -> roost_cluster_rpc:is_connected(Node) andalso exit(failed);
        _ConfirmedOrAbsent -> ok
    end.


%% Serves another node's `sync'.
-spec pass_on(#view{}, [node()], Origin :: pid() | own, Visited :: [node()]) -> confirmation().
pass_on(#view{relay = Relay} = View, Nodes, own, Visited) ->
    pass_on(View, Nodes, Relay, Visited);
pass_on(View, Nodes, Origin, Visited) ->
    confirm_beyond(View, Nodes, Origin, lists:usort(Nodes ++ Visited)).


%% Waits until each node has applied this one's invalidations, or has been silent for that long.
-spec await(#view{}, [node()], Millis :: pos_integer()) -> ok.
await(#view{clients = Clients, relay = Relay} = View, Nodes, Millis) ->
    Start = fun(Node) ->
                    Deadline = roost_cluster_silence:deadline(Node, Millis),
                    Flush = fun() -> flush(View, Node, Relay, Deadline) end,
                    {roost_cluster_task:start(Flush), Deadline}
            end,
    Tasks = lists:map(Start, Nodes -- Clients),
    _ = [ roost_cluster_task:await(Task, Deadline, none) || {Task, Deadline} <- Tasks ],
    ok.


-spec confirm_unless_silent(#view{}, [node()]) -> confirmation().
confirm_unless_silent(#view{heartbeats = Heartbeats, relay = Relay} = View, Nodes) ->
    Flush = fun(Node, Deadline) -> flush(View, Node, Relay, Deadline) end,
    ask_each(Nodes, Flush, Heartbeats, roost_cluster_task:deadline()).


ask_each(Nodes, Ask, Heartbeats, Deadline) ->
    Tasks = [ {Node, roost_cluster_task:start(fun() -> Ask(Node, Deadline) end)}
              || Node <- Nodes, Node =/= node() ],
    Answers = [ {roost_cluster_task:await(Task, Deadline, maps:get(Node, Heartbeats, none)), Node}
                || {Node, Task} <- Tasks ],
    Silent = [ Node || {{error, _}, Node} <- Answers ],
    Incompatible = [ Node || {{ok, incompatible}, Node} <- Answers ],
    case {Silent, Incompatible} of
        {[], []} -> ok;
        {[], _} -> {error, {incompatible, lists:sort(Incompatible)}};
        _ -> {error, {unconfirmed, lists:sort(Silent)}}
    end.


flush(#view{relay = Relay} = View, Node, Origin, Deadline) ->
    Timeout = roost_deadline:time_left(Deadline),
    Answer = case relay_on(Node, View, Timeout) of
                 {ok, Peer} -> ask(Relay, {flush, Peer, Origin}, Timeout);
                 NoPeer -> NoPeer
             end,
    case Answer of
        _ when Answer =:= timeout; Answer =:= retry, Timeout =:= 0 ->
            exit(timeout);
        retry ->
            timer:sleep(1),
            flush(View#view{peers = #{}}, Node, Origin, Deadline);
        gone ->
            timer:sleep(1),
            flush(renewed(View), Node, Origin, Deadline);
        _ ->
            Answer
    end.


renewed(View) ->
    case roost_cluster_view:renew(View) of
        gone -> exit(stopped);
        Renewed -> Renewed
    end.


relay_on(Node, #view{peers = Peers} = View, Timeout) ->
    case {roost_cluster_rpc:is_connected(Node), Peers} of
        {false, _} -> ok;
        {true, #{Node := {Peer, _Standing}}} -> {ok, Peer};
        {true, _} -> probe(Node, View, Timeout)
    end.


probe(Node, View, Timeout) ->
    case roost_cluster_rpc:call(Node, roost_cluster_rpc:address(View), probe, Timeout) of
        {ok, Peer} -> {ok, Peer};
        {error, absent} -> ok;
        {error, incompatible} -> incompatible;
        {error, _} -> retry
    end.


%% A cache without a relay gets no invalidations, so it must hold nothing.
-spec answer_probe(roost_nif:cache_id(), roost_store:store()) -> {ok, pid()} | {error, absent}.
answer_probe(Id, Store) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} ->
            {ok, Relay};
        gone ->
            roost_cluster_items:remove(Store, [all]),
            {error, absent}
    end.
