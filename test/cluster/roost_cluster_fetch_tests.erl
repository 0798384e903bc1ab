%% Fetching from a partitioned cache.
-module(roost_cluster_fetch_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, in_parallel/1, attempt/1, returning/1, on/2, bound_to/2]).
-import(roost_cluster_nodes, [roost/3, kill/1, join/3, await/1, await_members/2]).
-import(roost_cluster_nodes, [await_waiters/2, key_of/2, hold_load/4, end_load/3]).

-define(OPTIONS, [{cluster, partition}]).


fetch_test_() ->
    suite(?OPTIONS,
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
    Release = fun() ->
                      await_waiters(Owner, Count * length(Peers)),
                      Then()
              end,
    [_Released | Herds] = in_parallel([Release | [ bound_to(Peer, Herd) || Peer <- Peers ]]),
    lists:append(Herds).


loads(Owner, Cache) ->
    on(Owner, fun() -> {map_get(loads, roost:stats(Cache)), roost_nif:leases(Cache)} end).


a_herd_across_nodes_causes_one_load([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    Fetch = fun() -> roost:fetch(Cache, Key, returning({ok, again})) end,
    Results = with_waiters(Peers, 200, B, Fetch, fun() -> end_load(A, Load, {ok, once}) end),
    ?assertEqual(lists:duplicate(600, {ok, once}), Results),
    ?assertEqual({1, 0}, loads(B, Cache)),
    %% Now with no head start for any of them.
    Racer = fun() -> roost:fetch(Cache, race, fun load_unique/0) end,
    Race = fun() -> in_parallel(lists:duplicate(200, Racer)) end,
    Raced = in_parallel([ bound_to(Peer, Race) || Peer <- Peers ]),
    ?assertMatch([{ok, _}], lists:usort(lists:append(Raced))).


load_unique() ->
    {ok, make_ref()}.


the_loader_runs_in_the_caller([A, _, C] = Peers, Cache) ->
    Check = fun(Owner) ->
                    Key = key_of(Owner, Cache),
                    on(A, fun() -> fetch_leaving_no_trace(Cache, Key) end),
                    ?assertMatch({ok, Left} when is_integer(Left), roost(C, ttl, [Cache, Key])),
                    ?assertMatch(#{hits := 0, misses := 3, loads := 3},
                                 roost(Owner, stats, [Cache]))
            end,
    lists:foreach(Check, Peers).


fetch_leaving_no_trace(Cache, Key) ->
    process_flag(trap_exit, true),
    Before = process_info(self(), [links, monitors]),
    ?assertEqual({ok, skipped}, roost:fetch(Cache, Key, returning({ignore, skipped}))),
    ?assertError({badarg, _}, roost:fetch(Cache, Key, returning(bare))),
    ?assertEqual({ok, self()}, roost:fetch(Cache, Key, fun() -> {ok, self()} end, [{ttl, 600000}])),
    ?assertEqual(Before ++ [{messages, []}], process_info(self(), [links, monitors, messages])).


waiters_share_a_failure([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Plain = fun() -> roost:fetch(Cache, Key, returning({ok, again})) end,
    Fetch = fun() -> attempt(Plain) end,
    Load = hold_load(A, Cache, Key, []),
    Failed = with_waiters(Peers, 2, B, Fetch, fun() -> end_load(A, Load, {error, down}) end),
    ?assertEqual([{error, down}], lists:usort(Failed)),
    Crash = hold_load(A, Cache, Key, []),
    Crashed = with_waiters(Peers, 2, B, Fetch, fun() -> end_load(A, Crash, bare) end),
    ?assertMatch([{'EXIT', {{badarg, _}, _}}], lists:usort(Crashed)).


a_delete_wins_over_a_load([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    ok = roost(C, delete, [Cache, Key]),
    ?assertEqual({ok, old}, end_load(A, Load, {ok, old})),
    ?assertEqual(error, roost(C, lookup, [Cache, Key])).


a_waiter_times_out([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Load = hold_load(A, Cache, Key, []),
    Result = roost(C, fetch, [Cache, Key, returning({ok, 2}), [{timeout, 1000}]]),
    ?assertEqual({error, timeout}, Result),
    await_waiters(B, 0),
    ?assertEqual({ok, 1}, end_load(A, Load, {ok, 1})).


a_waiter_takes_over_when_the_loaders_node_dies([_, B, _] = Peers, Cache) ->
    Doomed = join(Peers, Cache, ?OPTIONS),
    Key = key_of(B, Cache),
    hold_load(Doomed, Cache, Key, [{timeout, infinity}]),
    Fetch = fun() -> roost:fetch(Cache, Key, fun load_unique/0, [{timeout, infinity}]) end,
    Results = with_waiters(Peers, 20, B, Fetch, fun() -> kill(Doomed) end),
    ?assertMatch([{ok, _}], lists:usort(Results)),
    ?assertEqual({1, 0}, loads(B, Cache)).


a_load_survives_its_owners_death([A | _] = Peers, Cache) ->
    Doomed = join(Peers, Cache, ?OPTIONS),
    Key = key_of(Doomed, Cache),
    Load = hold_load(A, Cache, Key, []),
    Fetch = fun() -> roost:fetch(Cache, Key, returning({ok, second})) end,
    Results = with_waiters(Peers, 5, Doomed, Fetch, fun() -> kill(Doomed) end),
    ?assertEqual([{ok, second}], lists:usort(Results)),
    ?assertEqual({ok, first}, end_load(A, Load, {ok, first})),
    await_members(Peers, Cache),
    ?assertEqual({ok, second}, on(A, Fetch)).


loads_that_wait_for_each_other_fail([A, B, C], Cache) ->
    {OfB, OfC} = {key_of(B, Cache), key_of(C, Cache)},
    Patient = [{timeout, infinity}],
    LoadOfB = fun() -> roost:fetch(Cache, OfB, returning({error, cycle}), Patient) end,
    LoadOfC = fun() -> roost:fetch(Cache, OfC, returning({error, cycle}), Patient) end,
    ?assertEqual({error, cycle}, roost(A, fetch, [Cache, OfB, LoadOfB, Patient])),
    First = hold_load(A, Cache, OfB, Patient),
    Second = hold_load(B, Cache, OfC, Patient),
    Results = in_parallel([fun() -> end_load(A, First, LoadOfC) end,
                           fun() -> end_load(B, Second, LoadOfB) end]),
    ?assertEqual([{error, cycle}, {error, cycle}], Results).


a_batch_loads_only_what_nobody_is_loading([A, B, C], Cache) ->
    Shared = key_of(B, Cache),
    Others = lists:seq(-20, -1),
    ok = roost(A, put, [Cache, cached, 0]),
    Load = hold_load(A, Cache, Shared, []),
    Loader = fun(Keys) ->
                     ?assertEqual(Others ++ [absent], lists:sort(Keys)),
                     {ok, maps:from_keys([extra | Others], 1)}
             end,
    Fetch = fun() -> roost:fetch_many(Cache, [Shared, cached, absent, -1 | Others], Loader) end,
    ?assertEqual([{ok, (maps:from_keys(Others, 1))#{cached => 0, Shared => 2}}],
                 with_waiters([C], 1, B, Fetch, fun() -> end_load(A, Load, {ok, 2}) end)),
    ?assertEqual(maps:from_keys(Others, 1), roost(A, get_many, [Cache, [absent, extra | Others]])).


an_old_value_is_reloaded_once([A, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    on(B,
       fun() ->
               roost_nif:advance_clock(Cache, 0),
               roost:put(Cache, Key, old),
               roost_nif:advance_clock(Cache, 2000)
       end),
    Options = [{refresh_after, 1000}],
    Reload = on(A, fun() -> hold_reload(Cache, Key, Options) end),
    [ {ok, old} = roost(Peer, fetch, [Cache, Key, returning({ok, again}), Options])
      || Peer <- Peers ],
    on(A, fun() -> Reload ! go end),
    await(fun() -> roost(A, get, [Cache, Key]) =:= new end),
    ?assertEqual({1, 0}, loads(B, Cache)),
    on(B, fun() -> roost_nif:advance_clock(Cache, 2000) end),
    Loader = fun(_) -> {ok, #{Key => newer}} end,
    {ok, #{Key := new}} = roost(A, fetch_many, [Cache, [Key], Loader, Options]),
    await(fun() -> roost(A, get, [Cache, Key]) =:= newer end).


hold_reload(Cache, Key, Options) ->
    Test = self(),
    Loader = fun() ->
                     Test ! {self(), get('$callers')},
                     receive
                         go -> {ok, new}
                     end
             end,
    {ok, old} = roost:fetch(Cache, Key, Loader, Options),
    receive
        {Pid, [Test | _]} -> Pid
    end.


a_detached_load_outlives_its_caller([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Worker = on(A, fun() -> orphan_load(Cache, Key) end),
    Fetch = fun() -> roost:fetch(Cache, Key, returning({ok, again}), [{detach, true}]) end,
    Results = with_waiters([C], 5, B, Fetch, bound_to(A, fun() -> Worker ! go end)),
    ?assertEqual([{ok, once}], lists:usort(Results)).


%% Starts a detached load and kills its caller. Gives the process that runs the loader.
orphan_load(Cache, Key) ->
    Test = self(),
    Loader = fun() ->
                     Test ! {loading, self()},
                     receive
                         go -> {ok, once}
                     end
             end,
    Caller = spawn(fun() -> roost:fetch(Cache, Key, Loader, [{detach, true}]) end),
    receive
        {loading, Worker} ->
            exit(Caller, kill),
            Worker
    end.


slow_updaters_on_all_nodes_take_turns([_, B, _] = Peers, Cache) ->
    Key = key_of(B, Cache),
    Updaters = fun() -> update_slowly(Cache, Key) end,
    ?assert(lists:sum(in_parallel([ bound_to(Peer, Updaters) || Peer <- Peers ])) =< 5 * 90),
    ?assertMatch({90, _}, roost(B, get, [Cache, Key])).


%% Gives how often the updates' fun ran.
update_slowly(Cache, Key) ->
    Runs = counters:new(1, []),
    Add = fun({Count, Ballast}) ->
                  counters:add(Runs, 1, 1),
                  timer:sleep(2),
                  {Count + 1, Ballast}
          end,
    Update = fun() -> {ok, _} = roost:update(Cache, Key, {0, <<0:8000>>}, Add) end,
    in_parallel(lists:duplicate(30, Update)),
    counters:get(Runs, 1).
