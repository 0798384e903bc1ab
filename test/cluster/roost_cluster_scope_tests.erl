-module(roost_cluster_scope_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").

-import(roost_cluster_nodes, [suite/2, on/2, bound_to/2, roost/3, await/1, await_members/2]).


scope_test_() ->
    suite([{cluster, invalidate}], [fun runs_only_for_clustered_caches/2]).


runs_only_for_clustered_caches([A | _] = Peers, Cache) ->
    Scope = bound_to(A, fun() -> whereis(?SCOPE) end),
    await(fun() -> is_pid(Scope()) end),
    ok = on(A, fun() -> lists:foreach(fun roost:stop_cache/1, roost:caches()) end),
    await(fun() -> Scope() =:= undefined end),
    {ok, _} = roost(A, start_cache, [plain]),
    ?assertEqual(undefined, Scope()),
    {ok, _} = roost(A, start_cache, [Cache, [{cluster, invalidate}]]),
    await_members(Peers, Cache).
