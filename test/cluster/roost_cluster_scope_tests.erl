-module(roost_cluster_scope_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").

-import(roost_cluster_nodes, [on/2, await/1]).


scope_test_() ->
    roost_cluster_nodes:suite([{cluster, invalidate}], [fun runs_only_for_clustered_caches/2]).


runs_only_for_clustered_caches([A | _] = Peers, Cache) ->
    Scope = fun() -> on(A, fun() -> whereis(?SCOPE) end) end,
    await(fun() -> is_pid(Scope()) end),
    ok = on(A, fun() -> lists:foreach(fun roost:stop_cache/1, roost:caches()) end),
    await(fun() -> Scope() =:= undefined end),
    {ok, _} = on(A, fun() -> roost:start_cache(plain) end),
    ?assertEqual(undefined, Scope()),
    {ok, _} = on(A, fun() -> roost:start_cache(Cache, [{cluster, invalidate}]) end),
    roost_cluster_nodes:await_members(Peers, Cache).
