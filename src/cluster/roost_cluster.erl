%% @private
%% What both cluster modes share: who has the cache, and waiting until they have heard from this
%% node.
%%
%% Each clustered cache has a relay on each node. Relays find each other with `pg', publish a view
%% for their callers, and pass on invalidations. `docs/clusters.md' states what that guarantees.
-module(roost_cluster).

-export([nodes/1, sync/1, delete_where/3, confirm/2, confirm_unless_silent/2, answer_probe/2]).

-export_type([mode/0]).

-compile({no_auto_import, [nodes/1]}).

-include("roost_cluster.hrl").

-type mode() :: invalidate | partition.
-type confirmation() :: ok | {error, {unconfirmed | incompatible, [node(), ...]}}.


-spec nodes(#view{}) -> [node(), ...].
nodes(#view{peers = Peers}) ->
    Joined = [ Node || {Node, {_Relay, Status}} <- maps:to_list(Peers), Status =/= joining ],
    lists:usort([node() | Joined]).


%% It asks every connected node, since `pg' may not yet have told of one that has the cache.
-spec sync(#view{}) -> confirmation().
sync(#view{mode = invalidate} = View) -> confirm(View, erlang:nodes());
sync(#view{mode = partition, store = Store} = View) ->
    sync_owners(confirm(View, erlang:nodes()), Store).


%% The test runs here, on the keys of each node in turn. Gives the count of entries on this node and
%% on the others.
-spec delete_where(#view{},
                   fun((roost:key()) -> term()),
                   fun(([roost:key()]) -> ok | {error, unavailable})) ->
          {non_neg_integer(), non_neg_integer()} | {error, unavailable}.
delete_where(#view{peers = Peers} = View, Test, Delete) ->
    Counts = [ delete_on(Node, View, Test, Delete) || Node <- [local | maps:keys(Peers)] ],
    case lists:all(fun is_integer/1, Counts) of
        true -> {hd(Counts), lists:sum(tl(Counts))};
        false -> {error, unavailable}
    end.


delete_on(Node, View, Test, Delete) ->
    roost_walk:delete_where(fun(Position) -> page(Node, View, Position) end, Test, Delete).


page(Node, View, Position) ->
    Address = roost_cluster_rpc:address(View),
    Ask = fun() -> roost_cluster_remote:call(Node, Address, {keys, Position}, infinity) end,
    Task = roost_cluster_task:start(Ask),
    Pulse = roost_cluster_view:pulse(View, Node),
    case roost_cluster_task:await(Task, roost_cluster_task:deadline(), Pulse) of
        {ok, {ok, Keys}} -> Keys;
        {ok, {error, absent}} -> {[], done};
        _Failed -> {error, unavailable}
    end.


%% This node's writes went to their owners. A node that has yet to meet one of those may hold a
%% copy.
sync_owners(ok, Cache) ->
    #view{peers = Peers} = View = roost_cluster_view:of_cache(Cache),
    Address = roost_cluster_rpc:address(View),
    Request = {confirm, [node() | maps:keys(Peers)]},
    Ask = fun(Node, _Deadline) -> sync_owner(Node, Address, Request) end,
    ask_each(maps:keys(Peers), Ask, #{});
sync_owners(Error, _Cache) ->
    Error.


sync_owner(Node, Address, Request) ->
    case roost_cluster_rpc:call_connected(Node, Address, Request) of
        {ok, {error, {unconfirmed, _}}} -> exit(timeout);
        _ConfirmedOrGone -> ok
    end.


%% Waits until the nodes have applied this one's invalidations, or are no longer connected.
-spec confirm(#view{}, [node()]) -> confirmation().
confirm(View, Nodes) ->
    confirm_unless_silent(View#view{pulses = #{}}, Nodes).


-spec confirm_unless_silent(#view{}, [node()]) -> confirmation().
confirm_unless_silent(#view{pulses = Pulses} = View, Nodes) ->
    ask_each(Nodes -- [node()], fun(Node, Deadline) -> confirm(View, Node, Deadline) end, Pulses).


ask_each(Nodes, Ask, Pulses) ->
    Deadline = roost_cluster_task:deadline(),
    Tasks = [ {Node, roost_cluster_task:start(fun() -> Ask(Node, Deadline) end)} || Node <- Nodes ],
    Answers = [ {roost_cluster_task:await(Task, Deadline, maps:get(Node, Pulses, none)), Node}
                || {Node, Task} <- Tasks ],
    Silent = [ Node || {{error, _}, Node} <- Answers ],
    Incompatible = [ Node || {{ok, incompatible}, Node} <- Answers ],
    case {Silent, Incompatible} of
        {[], []} -> ok;
        {[], _} -> {error, {incompatible, lists:sort(Incompatible)}};
        _ -> {error, {unconfirmed, lists:sort(Silent)}}
    end.


confirm(#view{relay = Relay} = View, Node, Deadline) ->
    Timeout = roost_deadline:time_left(Deadline),
    Answer = case relay_on(Node, View, Timeout) of
                 {ok, Peer} -> roost_cluster_relay_client:flush(Relay, Peer, Timeout);
                 NoPeer -> NoPeer
             end,
    case Answer of
        retry when Timeout > 0 ->
            timer:sleep(1),
            confirm(renewed(View), Node, Deadline);
        retry -> exit(timeout);
        _ -> Answer
    end.


renewed(View) ->
    case roost_cluster_view:renew(View) of
        gone -> exit(stopped);
        Renewed -> Renewed
    end.


relay_on(Node, #view{peers = Peers} = View, Timeout) ->
    case {roost_cluster_rpc:is_connected(Node), Peers} of
        {false, _} -> ok;
        {true, #{Node := {Peer, _Status}}} -> {ok, Peer};
        {true, _} -> probe(Node, View, Timeout)
    end.


probe(Node, View, Timeout) ->
    case roost_cluster_rpc:call(Node, roost_cluster_rpc:address(View), probe, Timeout) of
        {ok, Peer} -> {ok, Peer};
        {error, absent} -> ok;
        {error, incompatible} -> incompatible;
        {error, _} -> retry
    end.


%% A cache without a relay hears of nothing, so it must hold nothing.
-spec answer_probe(roost_nif:cache_id(), roost_store:store()) -> {ok, pid()} | {error, absent}.
answer_probe(Id, Store) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} -> {ok, Relay};
        gone ->
            roost_cluster_outbox:apply(Store, node(), [all]),
            {error, absent}
    end.
