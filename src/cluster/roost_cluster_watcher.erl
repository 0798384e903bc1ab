%% @private
%% Finds the other relays of a cache, and tells its own as `{found, Pids}'.
%%
%% It asks each node that connects, because `pg' stands still while any one connection is full. From
%% `pg' it learns of caches of the same name in another mode or protocol, which every version joins.
-module(roost_cluster_watcher).

-export([start_link/1, ask_at_once/2]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").

-define(PATIENCE_MILLIS, 1000).


-spec start_link(#view{}) -> ok.
start_link(View) ->
    _ = proc_lib:spawn_link(fun() -> watch_nodes(View) end),
    _ = proc_lib:spawn_link(fun() -> watch_groups(View) end),
    ok.


%% The relays on these nodes, and the nodes that answered in time, with or without one.
-spec ask_at_once([node()], #view{}) -> {[pid()], [node()]}.
ask_at_once(Nodes, View) ->
    Patience = min(?PATIENCE_MILLIS, roost_cluster_task:timeout() div 2),
    Deadline = erlang:monotonic_time(millisecond) + Patience,
    Tasks = [ {Node, roost_cluster_task:start(fun() -> probe(Node, View) end)} || Node <- Nodes ],
    Results = [ {Node, roost_cluster_task:await(Task, Deadline, none)} || {Node, Task} <- Tasks ],
    Answers = [ {Node, Answer} || {Node, {ok, Answer}} <- Results, Answer =/= {error, failed} ],
    {[ Pid || {_Node, {ok, Pid}} <- Answers ], [ Node || {Node, _Answer} <- Answers ]}.


probe(Node, View) ->
    roost_cluster_rpc:call_connected(Node, roost_cluster_rpc:address(View), probe).


find_relay(Node, #view{relay = Relay} = View) ->
    case probe(Node, View) of
        {ok, Pid} -> Relay ! {found, [Pid]};
        _AbsentOrGone -> ok
    end.


-spec watch_nodes(#view{}) -> no_return().
watch_nodes(View) ->
    ok = net_kernel:monitor_nodes(true),
    ask(nodes(), View).


ask(Nodes, View) ->
    _ = [ spawn_link(fun() -> find_relay(Node, View) end) || Node <- Nodes, Node =/= node() ],
    receive
        {nodeup, Node} -> ask([Node], View);
        _Other -> ask([], View)
    end.


%% The relay can't watch for itself: in OTP 25, `pg' may crash when a member that watches it exits.
-spec watch_groups(#view{}) -> no_return().
watch_groups(#view{name = Name, mode = Mode, relay = Relay} = View) ->
    roost_cluster_scope_keeper:hold(),
    {Monitor, Groups} = pg:monitor_scope(?SCOPE),
    ok = pg:join(?SCOPE, {Name, Mode, ?PROTOCOL}, Relay),
    maps:foreach(fun(Group, Pids) -> joined(Group, Pids, View) end, Groups),
    follow(Monitor, View).


follow(Monitor, View) ->
    _ = receive
            {Monitor, join, Group, Pids} -> joined(Group, Pids, View);
            _Other -> ok
        end,
    follow(Monitor, View).


joined({Name, Mode, ?PROTOCOL}, Pids, #view{name = Name, mode = Mode, relay = Relay}) ->
    Relay ! {found, [ Pid || Pid <- Pids, node(Pid) =/= node() ]};
joined({Name, Mode, Protocol}, Pids, #view{name = Name} = View) ->
    [ complain(node(Pid), Mode, Protocol, View) || Pid <- Pids, node(Pid) =/= node() ];
joined(_OfOtherCache, _Pids, _View) ->
    ok.


complain(Node, Mode, ?PROTOCOL, #view{name = Name, mode = OwnMode}) ->
    ?LOG_ERROR("Roost cache ~tp has the cluster mode ~p on ~p but ~p on ~p, "
               "so the two ignore each other; give it the same mode on every node",
               [Name, OwnMode, node(), Mode, Node]);
complain(Node, _Mode, Protocol, #view{name = Name}) ->
    ?LOG_ERROR("Roost cache ~tp uses cluster protocol ~p on ~p but ~p on ~p, "
               "so the two ignore each other; run compatible versions of Roost",
               [Name, ?PROTOCOL, node(), Protocol, Node]).
