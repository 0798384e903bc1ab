%% Fetching from a partitioned cache.
-module(roost_cluster_fetch_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [on/2, await/1, await_members/2, hold_load/4, end_load/3, key_of/2, in_parallel/1]).

-define(OPTIONS, [{cluster, partition}]).


fetch_test_() ->
    roost_cluster_nodes:suite(?OPTIONS,
                              [fun a_herd_across_nodes_causes_one_load/2,
                               fun the_loader_runs_in_the_caller/2,
                               fun waiters_share_a_failure/2,
                               fun a_delete_wins_over_a_load/2,
                               fun a_waiter_times_out/2,
                               fun a_detached_load_outlives_its_caller/2,
                               fun slow_updaters_on_all_nodes_take_turns/2,
                               fun a_waiter_takes_over_when_the_loaders_node_dies/2,
                               fun a_load_survives_its_owners_death/2,
                               fun loads_that_wait_for_each_other_fail/2,
                               fun a_batch_loads_only_what_nobody_is_loading/2,
                               fun an_old_value_is_reloaded_once/2]).


%% Runs `Then' once `Count' callers on each of the nodes wait at the owner, and gives their results.
with_waiters(Peers, Count, Owner, Fetch, Then) ->
    Herd = fun() -> in_parallel(lists:duplicate(Count, Fetch)) end,
    Release = fun() -> await(fun() -> on(Owner, fun roost_pool:waiting/0) =:= Count * length(Peers) end), Then() end,
    lists:append(tl(in_parallel([Release | [ fun() -> on(Peer, Herd) end || Peer <- Peers ]]))).


loads(Owner, Cache) ->
    on(Owner, fun() -> {map_get(loads, roost:stats(Cache)), roost_nif:leases(Cache)} end).


a_herd_across_nodes_causes_one_load([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    Fetch = fun() -> roost:fetch(Cache, Key, fun() -> {ok, again} end) end,
    Results = with_waiters(Peers, 200, B, Fetch, fun() -> end_load(A, Load, {ok, once}) end),
    ?assertEqual(lists:duplicate(600, {ok, once}), Results),
    ?assertEqual({1, 0}, loads(B, Cache)),
    %% Now with no head start for any of them.
    Race = fun() -> in_parallel(lists:duplicate(200, fun() -> roost:fetch(Cache, race, fun() -> {ok, make_ref()} end) end)) end,
    ?assertMatch([{ok, _}], lists:usort(lists:append(in_parallel([ fun() -> on(Peer, Race) end || Peer <- Peers ])))).


the_loader_runs_in_the_caller([A, _, C] = Peers, Cache) ->
    Fetch = fun(Key) ->
                    process_flag(trap_exit, true),
                    Before = process_info(self(), [links, monitors]),
                    ?assertEqual({ok, skipped}, roost:fetch(Cache, Key, fun() -> {ignore, skipped} end)),
                    ?assertError({badarg, _}, roost:fetch(Cache, Key, fun() -> bare end)),
                    ?assertEqual({ok, self()}, roost:fetch(Cache, Key, fun() -> {ok, self()} end, [{ttl, 600000}])),
                    ?assertEqual(Before ++ [{messages, []}], process_info(self(), [links, monitors, messages]))
            end,
    [ begin
          Key = key_of(Owner, Cache),
          on(A, fun() -> Fetch(Key) end),
          ?assertMatch({ok, Left} when is_integer(Left), on(C, fun() -> roost:ttl(Cache, Key) end)),
          ?assertMatch(#{hits := 0, misses := 3, loads := 3}, on(Owner, fun() -> roost:stats(Cache) end))
      end || Owner <- Peers ].


waiters_share_a_failure([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Fetch = fun() -> roost_cluster_nodes:attempt(fun() -> roost:fetch(Cache, Key, fun() -> {ok, again} end) end) end,
    Load = hold_load(A, Cache, Key, []),
    ?assertEqual([{error, down}], lists:usort(with_waiters(Peers, 2, B, Fetch, fun() -> end_load(A, Load, {error, down}) end))),
    Crash = hold_load(A, Cache, Key, []),
    ?assertMatch([{'EXIT', {{badarg, _}, _}}], lists:usort(with_waiters(Peers, 2, B, Fetch, fun() -> end_load(A, Crash, bare) end))).


a_delete_wins_over_a_load([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    ok = on(C, fun() -> roost:delete(Cache, Key) end),
    ?assertEqual({ok, old}, end_load(A, Load, {ok, old})),
    ?assertEqual(error, on(C, fun() -> roost:lookup(Cache, Key) end)).


a_waiter_times_out([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    ?assertEqual({error, timeout}, on(C, fun() -> roost:fetch(Cache, Key, fun() -> {ok, 2} end, [{timeout, 1000}]) end)),
    await(fun() -> on(B, fun roost_pool:waiting/0) =:= 0 end),
    ?assertEqual({ok, 1}, end_load(A, Load, {ok, 1})).


a_waiter_takes_over_when_the_loaders_node_dies([_, B, _] = Peers, Cache) ->
    Doomed = roost_cluster_nodes:join(Peers, Cache, ?OPTIONS),
    Key = key_of(B, Cache),
    hold_load(Doomed, Cache, Key, [{timeout, infinity}]),
    Fetch = fun() -> roost:fetch(Cache, Key, fun() -> {ok, make_ref()} end, [{timeout, infinity}]) end,
    ?assertMatch([{ok, _}], lists:usort(with_waiters(Peers, 20, B, Fetch, fun() -> roost_cluster_nodes:kill(Doomed) end))),
    ?assertEqual({1, 0}, loads(B, Cache)).


a_load_survives_its_owners_death([A | _] = Peers, Cache) ->
    Doomed = roost_cluster_nodes:join(Peers, Cache, ?OPTIONS),
    Key = key_of(Doomed, Cache),
    Load = hold_load(A, Cache, Key, []),
    Fetch = fun() -> roost:fetch(Cache, Key, fun() -> {ok, second} end) end,
    ?assertEqual([{ok, second}], lists:usort(with_waiters(Peers, 5, Doomed, Fetch, fun() -> roost_cluster_nodes:kill(Doomed) end))),
    ?assertEqual({ok, first}, end_load(A, Load, {ok, first})),
    await_members(Peers, Cache),
    ?assertEqual({ok, second}, on(A, Fetch)).


loads_that_wait_for_each_other_fail([A, B, C], Cache) ->
    {OfB, OfC} = {key_of(B, Cache), key_of(C, Cache)},
    Inner = fun(Key) -> fun() -> roost:fetch(Cache, Key, fun() -> {error, cycle} end, [{timeout, infinity}]) end end,
    ?assertEqual({error, cycle}, on(A, fun() -> roost:fetch(Cache, OfB, Inner(OfB), [{timeout, infinity}]) end)),
    First = hold_load(A, Cache, OfB, [{timeout, infinity}]),
    Second = hold_load(B, Cache, OfC, [{timeout, infinity}]),
    ?assertEqual([{error, cycle}, {error, cycle}],
                 in_parallel([fun() -> end_load(A, First, Inner(OfC)) end, fun() -> end_load(B, Second, Inner(OfB)) end])).


a_batch_loads_only_what_nobody_is_loading([A, B, C], Cache) ->
    Shared = key_of(B, Cache),
    Others = lists:seq(-20, -1),
    ok = on(A, fun() -> roost:put(Cache, cached, 0) end),
    Load = hold_load(A, Cache, Shared, []),
    Loader = fun(Keys) -> ?assertEqual(Others ++ [absent], lists:sort(Keys)), {ok, maps:from_keys([extra | Others], 1)} end,
    Fetch = fun() -> roost:fetch_many(Cache, [Shared, cached, absent, -1 | Others], Loader) end,
    ?assertEqual([{ok, (maps:from_keys(Others, 1))#{cached => 0, Shared => 2}}],
                 with_waiters([C], 1, B, Fetch, fun() -> end_load(A, Load, {ok, 2}) end)),
    ?assertEqual(maps:from_keys(Others, 1), on(A, fun() -> roost:get_many(Cache, [absent, extra | Others]) end)).


an_old_value_is_reloaded_once([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    on(B, fun() -> roost_nif:advance_clock(Cache, 0), roost:put(Cache, Key, old), roost_nif:advance_clock(Cache, 2000) end),
    Options = [{refresh_after, 1000}],
    Reload = on(A,
                fun() ->
                        Test = self(),
                        Loader = fun() -> Test ! {self(), get('$callers')}, receive go -> {ok, new} end end,
                        {ok, old} = roost:fetch(Cache, Key, Loader, Options),
                        receive {Pid, [Test | _]} -> Pid end
                end),
    [ {ok, old} = on(Peer, fun() -> roost:fetch(Cache, Key, fun() -> {ok, again} end, Options) end) || Peer <- Peers ],
    on(A, fun() -> Reload ! go end),
    await(fun() -> on(A, fun() -> roost:get(Cache, Key) end) =:= new end),
    ?assertEqual({1, 0}, loads(B, Cache)),
    on(B, fun() -> roost_nif:advance_clock(Cache, 2000) end),
    {ok, #{Key := new}} = on(A, fun() -> roost:fetch_many(Cache, [Key], fun(_) -> {ok, #{Key => newer}} end, Options) end),
    await(fun() -> on(A, fun() -> roost:get(Cache, Key) end) =:= newer end).


a_detached_load_outlives_its_caller([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Start = fun() ->
                    Test = self(),
                    Caller = spawn(fun() -> roost:fetch(Cache, Key, fun() -> Test ! {loading, self()}, receive go -> {ok, once} end end, [{detach, true}]) end),
                    receive {loading, Worker} -> exit(Caller, kill), Worker end
            end,
    Worker = on(A, Start),
    Fetch = fun() -> roost:fetch(Cache, Key, fun() -> {ok, again} end, [{detach, true}]) end,
    ?assertEqual([{ok, once}], lists:usort(with_waiters([C], 5, B, Fetch, fun() -> on(A, fun() -> Worker ! go end) end))).


slow_updaters_on_all_nodes_take_turns([_, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Updaters = fun() ->
                       Runs = counters:new(1, []),
                       Add = fun({Count, Ballast}) -> counters:add(Runs, 1, 1), timer:sleep(2), {Count + 1, Ballast} end,
                       in_parallel(lists:duplicate(30, fun() -> {ok, _} = roost:update(Cache, Key, {0, <<0:8000>>}, Add) end)),
                       counters:get(Runs, 1)
               end,
    ?assert(lists:sum(in_parallel([ fun() -> on(Peer, Updaters) end || Peer <- Peers ])) =< 5 * 90),
    ?assertMatch({90, _}, on(B, fun() -> roost:get(Cache, Key) end)).
