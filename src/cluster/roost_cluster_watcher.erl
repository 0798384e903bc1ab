%% @private
%% Finds the relays of a cache on other nodes, and reports them to the relay on this one.
%%
%% It asks each node that connects, because `pg' blocks while any one connection is full. From `pg'
%% it learns of clients, and of caches of the same name in another mode or protocol.
-module(roost_cluster_watcher).

-export([start_link/1]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").


-spec start_link(#view{}) -> ok.
start_link(View) ->
    _ = proc_lib:spawn_link(fun() -> watch_nodes(View) end),
    _ = proc_lib:spawn_link(fun() -> watch_groups(View) end),
    ok.


find_relay(Node, #view{relay = Relay} = View) ->
    case roost_cluster_rpc:call_connected(Node, roost_cluster_rpc:address(View), probe) of
        {ok, Peer} -> roost_cluster_relay_client:tell(Relay, {up, Peer});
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
            {Monitor, leave, Group, Pids} -> left(Group, Pids, View);
            _Other -> ok
        end,
    follow(Monitor, View).


joined({Name, Mode, ?PROTOCOL}, Pids, #view{name = Name, mode = Mode, relay = Relay}) ->
    [ roost_cluster_relay_client:tell(Relay, {up, Pid}) || Pid <- Pids, node(Pid) =/= node() ];
joined({Name, Mode, ?CLIENTS}, _Pids, #view{name = Name, mode = Mode} = View) ->
    list_clients(View);
joined({Name, Mode, Protocol}, Pids, #view{name = Name} = View) ->
    [ complain(node(Pid), Mode, Protocol, View) || Pid <- Pids, node(Pid) =/= node() ];
joined(_OfOtherCache, _Pids, _View) ->
    ok.


%% This node has missed whatever a node of another protocol wrote. Declaring a gap when that node
%% leaves makes staleness end with the deploy.
left({Name, Mode, ?CLIENTS}, _Pids, #view{name = Name, mode = Mode} = View) ->
    list_clients(View);
left({Name, _Mode, Protocol}, Pids, #view{name = Name, relay = Relay})
  when is_integer(Protocol), Protocol =/= ?PROTOCOL ->
    [ roost_cluster_relay_client:tell(Relay, {gap, node(Pid), incompatible}) || Pid <- Pids ];
left(_Group, _Pids, _View) ->
    ok.


list_clients(#view{name = Name, mode = Mode, relay = Relay}) ->
    Relay ! {clients, [ node(Pid) || Pid <- pg:get_members(?SCOPE, {Name, Mode, ?CLIENTS}) ]}.


complain(Node, Mode, Protocol, #view{name = Name, mode = OwnMode})
  when Protocol =:= ?PROTOCOL; Protocol =:= ?CLIENTS ->
    ?LOG_ERROR("Roost cache ~tp has the cluster mode ~p on ~p but ~p on ~p, "
               "so the two ignore each other; give it the same mode on every node",
               [Name, OwnMode, node(), Mode, Node]);
complain(Node, _Mode, Protocol, #view{name = Name}) ->
    ?LOG_ERROR("Roost cache ~tp uses cluster protocol ~p on ~p but ~p on ~p, "
               "so the two ignore each other; run compatible versions of Roost",
               [Name, ?PROTOCOL, node(), Protocol, Node]).
