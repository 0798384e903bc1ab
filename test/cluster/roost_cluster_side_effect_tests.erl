%% What a call in a cluster must leave as it was.
-module(roost_cluster_side_effect_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, on/2, roost/3, key_of/2]).


invalidate_test_() ->
    suite([{cluster, invalidate}], [fun popping_an_empty_cache_removes_nothing_elsewhere/2]).


partition_test_() ->
    suite([{cluster, partition}], [fun an_update_is_no_hit_or_miss_at_the_owner/2]).


popping_an_empty_cache_removes_nothing_elsewhere([A, B, _], Cache) ->
    {ok, 1} = roost(B, fetch, [Cache, k, fun() -> {ok, 1} end]),
    ?assertEqual(error, roost(A, pop, [Cache])),
    ok = roost(A, sync, [Cache]),
    ?assertEqual({ok, 1}, roost(B, lookup, [Cache, k])).


an_update_is_no_hit_or_miss_at_the_owner([A, B, _], Cache) ->
    Key = key_of(B, Cache),
    Update = fun() -> roost:update(Cache, Key, 0, fun(N) -> N + 1 end) end,
    ?assertEqual({ok, 1}, on(A, Update)),
    ?assertEqual({ok, 2}, on(A, Update)),
    ?assertMatch(#{entries := 1, hits := 0, misses := 0}, roost(B, stats, [Cache])).
