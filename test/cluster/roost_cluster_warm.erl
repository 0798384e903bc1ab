%% Fills the caches of a cluster, and asks what each node has kept.
-module(roost_cluster_warm).

-export([warm/2, found/2, gaps/2, synced/3, assert_warm/3, options/2]).

-include_lib("stdlib/include/assert.hrl").

-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [on/2, roost/3, mode/2]).


warm(Peers, Cache) ->
    Load = fun(Keys) -> {ok, maps:from_keys(Keys, warm)} end,
    [ {ok, _} = roost(Peer, fetch_many, [Cache, ?KEYS, Load]) || Peer <- Peers ].


found(Peer, Cache) -> roost(Peer, get_many, [Cache, ?KEYS]).


gaps(Peer, Cache) -> on(Peer, fun() -> map_get(cluster_gaps, roost:stats(Cache)) end).


synced(Peer, Cache, Write) ->
    ok = on(Peer,
            fun() ->
                    Write(),
                    roost:sync(Cache)
            end).


assert_warm(Peers, Cache, Gone) ->
    Expected = {maps:from_keys(?KEYS -- Gone, warm), 0},
    [ ?assertEqual(Expected, {maps:without([0], found(Peer, Cache)), gaps(Peer, Cache)})
      || Peer <- Peers ].


options(Peer, Cache) -> [{cluster, mode(Peer, Cache)}].
