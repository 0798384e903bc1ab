%% @private
%% Routes the calls that a NIF hands back because its cache is in a cluster.
%%
%% Each such cache has a relay on each node. Relays find each other with `pg', publish a view for
%% their callers, and pass on invalidations. `docs/clusters.md' states what that guarantees.
-module(roost_cluster).

-export([route/2, mode/1, nodes/1, sync/1, confirm/2, answer_probe/2]).

-export_type([mode/0]).

-compile({no_auto_import, [nodes/1]}).

-include("roost_cluster.hrl").

-type mode() :: invalidate | partition.
-type confirmation() :: ok | {error, {unconfirmed | incompatible, [node(), ...]}}.


-spec route(atom(), [term(), ...]) -> term().
route(Function, [Cache | Args]) ->
    case roost_cluster_view:of_cache(Cache) of
        #view{mode = invalidate} = View -> write(View, Function, Args);
        #view{mode = partition} = View -> roost_partition:route(View, Function, Args)
    end.


write(#view{local = Local} = View, Function, Args) ->
    Result = roost_native:call(Function, [Local | Args]),
    roost_cluster_outbox:post(View, everyone, roost_cluster_outbox:effect(Function, Args, Result)),
    Result.


-spec mode(roost:cache()) -> mode() | none.
mode(Cache) ->
    map_get(cluster, roost_native:call(info, [Cache])).


-spec nodes(roost:cache()) -> [node(), ...].
nodes(Cache) ->
    Peers = case mode(Cache) of
                none -> #{};
                _ -> (roost_cluster_view:of_cache(Cache))#view.peers
            end,
    lists:usort([node() | [ Node || {Node, {_Relay, Status}} <- maps:to_list(Peers), Status =/= joining ]]).


%% It asks every connected node, since `pg' may not yet have told of one that has the cache.
-spec sync(roost:cache()) -> confirmation().
sync(Cache) ->
    case mode(Cache) of
        none -> ok;
        invalidate -> confirm(roost_cluster_view:of_cache(Cache), erlang:nodes());
        partition -> sync_owners(confirm(roost_cluster_view:of_cache(Cache), erlang:nodes()), Cache)
    end.


%% This node's writes went to their owners. A node that has yet to meet one of those may hold a copy.
sync_owners(ok, Cache) ->
    #view{peers = Peers} = View = roost_cluster_view:of_cache(Cache),
    Address = roost_cluster_remote:address(View),
    Request = {confirm, [node() | maps:keys(Peers)]},
    Ask = fun(Node, _Deadline) ->
                  case roost_cluster_remote:is_connected(Node) andalso roost_cluster_remote:call(Node, Address, Request, infinity) of
                      {ok, {error, {unconfirmed, _}}} -> exit(timeout);
                      _ConfirmedOrGone -> ok
                  end
          end,
    ask_each(maps:keys(Peers), Ask);
sync_owners(Error, _Cache) ->
    Error.


%% Waits until the nodes have applied this one's invalidations, or are no longer connected.
-spec confirm(#view{}, [node()]) -> confirmation().
confirm(View, Nodes) ->
    ask_each(Nodes -- [node()], fun(Node, Deadline) -> confirm(View, Node, Deadline) end).


ask_each(Nodes, Ask) ->
    Deadline = roost_cluster_courier:deadline(),
    Couriers = [ {Node, roost_cluster_courier:start(fun() -> Ask(Node, Deadline) end)} || Node <- Nodes ],
    Answers = [ {roost_cluster_courier:await(Courier, Deadline), Node} || {Node, Courier} <- Couriers ],
    case {[ Node || {{error, _}, Node} <- Answers ], [ Node || {{ok, incompatible}, Node} <- Answers ]} of
        {[], []} -> ok;
        {[], Incompatible} -> {error, {incompatible, lists:sort(Incompatible)}};
        {Silent, _} -> {error, {unconfirmed, lists:sort(Silent)}}
    end.


confirm(#view{relay = Relay} = View, Node, Deadline) ->
    Timeout = roost_fetch:time_left(Deadline),
    Answer = case relay_on(Node, View, Timeout) of
                 {ok, Peer} -> roost_cluster_relay:flush(Relay, Peer, Timeout);
                 NoPeer -> NoPeer
             end,
    case Answer of
        retry when Timeout > 0 -> timer:sleep(1), confirm(renewed(View), Node, Deadline);
        retry -> exit(timeout);
        _ -> Answer
    end.


renewed(View) ->
    case roost_cluster_view:renew(View) of
        gone -> exit(stopped);
        Renewed -> Renewed
    end.


relay_on(Node, #view{peers = Peers} = View, Timeout) ->
    case {roost_cluster_remote:is_connected(Node), Peers} of
        {false, _} -> ok;
        {true, #{Node := {Peer, _Status}}} -> {ok, Peer};
        {true, _} -> probe(Node, View, Timeout)
    end.


probe(Node, View, Timeout) ->
    case roost_cluster_remote:call(Node, roost_cluster_remote:address(View), probe, Timeout) of
        {ok, Peer} -> {ok, Peer};
        {error, absent} -> ok;
        {error, incompatible} -> incompatible;
        {error, _} -> retry
    end.


%% A cache without a relay hears of nothing, so it must hold nothing.
-spec answer_probe(roost_nif:cache_id(), roost_native:direct()) -> {ok, pid()} | {error, absent}.
answer_probe(Id, Local) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} -> {ok, Relay};
        gone -> roost_cluster_outbox:apply(Local, all), {error, absent}
    end.
