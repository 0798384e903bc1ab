%% A cache that stops, restarts or crashes loses no write, and empties no node without need.
-module(roost_cluster_restart_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").
-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [split_suite/2, on/2, bound_to/2, roost/3, name/1, kill/1]).
-import(roost_cluster_nodes, [freeze/2, connect/1, cut/2, fill_connection/1, join/3, await/1]).
-import(roost_cluster_nodes, [await_members/2, key_of/2, relay/1, drain/1]).
-import(roost_cluster_warm, [warm/2, found/2, gaps/2, synced/3, assert_warm/3, options/2]).


invalidate_test_() ->
    split_suite(?INVALIDATE,
                [fun a_clean_restart_after_a_loss_empties_nobody/2,
                 fun a_frozen_stranger_keeps_no_entry_past_the_farewell/2,
                 fun a_farewell_that_is_read_late_excuses_no_later_write/2,
                 fun a_restart_that_hands_over_its_writes_empties_nobody/2 | in_both_modes()]).


partition_test_() ->
    split_suite(?PARTITION,
                [fun a_farewell_carries_what_a_returning_node_had_missed/2,
                 fun a_farewell_that_was_sent_excuses_no_later_one/2,
                 fun a_tag_is_deleted_though_the_relay_crashes/2,
                 fun a_frozen_stranger_delays_no_farewell/2 | in_both_modes()]).


in_both_modes() ->
    [fun a_write_while_cut_off_outlasts_a_restart/2,
     fun a_write_between_two_restarts_is_not_forgotten/2,
     fun a_write_before_a_relays_crash_is_not_forgotten/2,
     fun a_node_cut_off_while_the_writer_was_stopped_is_not_forgotten/2,
     fun a_node_cut_off_while_it_was_stopped_is_not_forgotten/2,
     fun a_cache_that_runs_for_one_write_hands_it_over/2,
     fun a_relays_crash_costs_a_later_newcomer_nothing/2,
     fun short_lived_caches_pay_for_a_dropped_link_once/2,
     fun a_node_that_left_after_the_last_write_is_owed_nothing/2].


%% Connects the nodes, and waits until they have all that the writer owed them.
rejoin(Peers, Writer, Cache) ->
    connect(Peers),
    await_members(Peers, Cache),
    synced(Writer, Cache, fun() -> ok end).


restart(Peer, Cache) ->
    Options = options(Peer, Cache),
    {ok, _} = on(Peer,
                 fun() ->
                         roost:stop_cache(Cache),
                         roost:start_cache(Cache, Options)
                 end).


a_write_while_cut_off_outlasts_a_restart([A, B, C] = Peers, Cache) ->
    Trouble = fun(Delete) ->
                      Delete(),
                      restart(C, Cache),
                      restart(C, Cache)
              end,
    assert_deletes_arrive(Peers, Cache, Trouble),
    [ ?assertEqual({#{}, 1}, {found(Peer, Cache), gaps(Peer, Cache)}) || Peer <- [A, B] ],
    %% The gap is paid for once.
    restart(C, Cache),
    await_members(Peers, Cache),
    warm(Peers, Cache),
    restart(C, Cache),
    await_members(Peers, Cache),
    ?assertEqual([1, 1], [ gaps(Peer, Cache) || Peer <- [A, B] ]).


%% The last node deletes every key in the course of `Trouble', while it is cut off.
assert_deletes_arrive([A, B, C] = Peers, Cache, Trouble) ->
    warm(Peers, Cache),
    cut(C, [A, B]),
    await_members([C], Cache),
    Trouble(fun() -> ok = roost(C, delete_many, [Cache, ?KEYS]) end),
    rejoin(Peers, C, Cache),
    [ ?assertEqual(#{}, found(Peer, Cache)) || Peer <- [A, B] ].


a_write_between_two_restarts_is_not_forgotten([_, _, C] = Peers, Cache) ->
    assert_deletes_arrive(Peers,
                          Cache,
                          fun(Delete) ->
                                  restart(C, Cache),
                                  Delete(),
                                  restart(C, Cache)
                          end).


a_write_before_a_relays_crash_is_not_forgotten([_, _, C] = Peers, Cache) ->
    assert_deletes_arrive(Peers,
                          Cache,
                          fun(Delete) ->
                                  Delete(),
                                  crash_relay(C, Cache),
                                  restart(C, Cache)
                          end).


crash_relay(Peer, Cache) ->
    on(Peer, fun() -> crash_relay(Cache) end).


crash_relay(Cache) ->
    Relay = relay(Cache),
    exit(Relay, kill),
    await(fun() -> relay(Cache) =/= Relay end).


%% Gives a fun that starts the cache again on those nodes.
stop(Stopping, Running, Cache) ->
    Options = options(hd(Stopping), Cache),
    [ ok = roost(Peer, stop_cache, [Cache]) || Peer <- Stopping ],
    await_members(Running, Cache),
    fun() -> roost_cluster_nodes:start_cache(Stopping, Cache, Options) end.


a_node_cut_off_while_the_writer_was_stopped_is_not_forgotten([A, B, C] = Peers, Cache) ->
    assert_deletes_arrive_after(stop([C], [A, B], Cache), Peers, Cache).


a_node_cut_off_while_it_was_stopped_is_not_forgotten([A, B, C] = Peers, Cache) ->
    assert_deletes_arrive_after(stop([A, B], [C], Cache), Peers, Cache).


assert_deletes_arrive_after(Start, [A, B, C] = Peers, Cache) ->
    cut(C, [A, B]),
    Start(),
    await_members([A, B], Cache),
    assert_deletes_arrive(Peers,
                          Cache,
                          fun(Delete) ->
                                  Delete(),
                                  restart(C, Cache)
                          end).


%% The writer's relay is held, so that it stops before it has met anyone.
run_for_one_write([A, B, C], Cache) ->
    Options = options(A, Cache),
    Once = fun() ->
                   {ok, _} = roost:start_cache(Cache, Options),
                   roost_cluster_nodes:hold_relay_until_stop(Cache),
                   roost:delete_many(Cache, [1, 2, 3]),
                   roost:stop_cache(Cache)
           end,
    warm([A, B], Cache),
    ok = on(C, Once),
    [ await(fun() -> roost(Peer, get_many, [Cache, [1, 2, 3]]) =:= #{} end) || Peer <- [A, B] ],
    %% This request follows the farewell on the same connection.
    AfterFarewell = fun() ->
                            sys:get_state(relay(Cache)),
                            map_get(cluster_gaps, roost:stats(Cache))
                    end,
    [ on(C, fun() -> erpc:call(Node, AfterFarewell) end) || Node <- [name(A), name(B)] ].


a_cache_that_runs_for_one_write_hands_it_over([A, B, C] = Peers, Cache) ->
    stop([C], [A, B], Cache),
    ?assertEqual([0, 0], run_for_one_write(Peers, Cache)).


short_lived_caches_pay_for_a_dropped_link_once([A, B, C] = Peers, Cache) ->
    stop([C], [A, B], Cache),
    run_for_one_write(Peers, Cache),
    cut(C, [A, B]),
    connect(Peers),
    Gaps = run_for_one_write(Peers, Cache),
    ?assertEqual(Gaps, run_for_one_write(Peers, Cache)).


a_node_that_left_after_the_last_write_is_owed_nothing([A, B, C] = Peers, Cache) ->
    synced(A, Cache, fun() -> roost:delete_tag(Cache, tag) end),
    Start = stop([C], [A, B], Cache),
    cut(C, [A, B]),
    restart(A, Cache),
    Start(),
    warm([C], Cache),
    rejoin(Peers, A, Cache),
    ?assertEqual(0, gaps(C, Cache)).


a_tag_is_deleted_though_the_relay_crashes([A, B, _], Cache) ->
    Key = key_of(B, Cache),
    ok = roost(B, put, [Cache, Key, old, [{tags, [tag]}]]),
    ok = on(A, fun() -> delete_tag_as_the_relay_crashes(Cache) end),
    await(fun() -> roost(B, lookup, [Cache, Key]) =:= error end).


delete_tag_as_the_relay_crashes(Cache) ->
    Relay = relay(Cache),
    Test = self(),
    sys:suspend(Relay),
    spawn_link(fun() -> Test ! {deleted, roost:delete_tag(Cache, tag)} end),
    await(fun() -> flushes(Relay) =/= [] end),
    exit(Relay, kill),
    receive
        {deleted, Result} -> Result
    end.


flushes(Relay) ->
    {messages, Messages} = process_info(Relay, messages),
    [ Flush || {request, _Alias, {flush, _Peer, _Origin}} = Flush <- Messages ].


farewells(Relay) ->
    {messages, Messages} = process_info(Relay, messages),
    [ Peer || {link_down, Peer, _Sender, _Reason} <- Messages ].


%% Runs `Check' while the first node's relay, which `Stop' ends, waits for a frozen node without
%% the cache.
while_asking_a_stranger([A, B, C], Cache, Stop, Check) ->
    stop([C], [A, B], Cache),
    synced(A, Cache, fun() -> roost:delete_tag(Cache, tag) end),
    freeze(C, fun() -> check_while_stopping(A, Cache, Stop, Check) end).


check_while_stopping(Peer, Cache, Stop, Check) ->
    Stopper = on(Peer, fun() -> start_stopping(Cache, Stop) end),
    Check(),
    await(bound_to(Peer, fun() -> not is_process_alive(Stopper) end)).


start_stopping(Cache, Stop) ->
    #view{id = Id} = roost_cluster_view:of_cache(Cache),
    Stopper = spawn(Stop),
    await(fun() -> roost_cluster_view:find(Id) =:= gone end),
    Stopper.


a_frozen_stranger_delays_no_farewell([_, B, _] = Peers, Cache) ->
    Stop = fun() -> roost:stop_cache(Cache) end,
    while_asking_a_stranger(Peers, Cache, Stop, fun() -> await_members([B], Cache) end).


a_frozen_stranger_keeps_no_entry_past_the_farewell([A | _] = Peers, Cache) ->
    warm([A], Cache),
    Stop = fun() -> application:stop(roost) end,
    Check = fun() -> await(fun() -> found(A, Cache) =:= #{} end) end,
    try
        while_asking_a_stranger(Peers, Cache, Stop, Check)
    after
        ok = on(A, fun() -> application:start(roost) end)
    end.


%% The writer's relay hears of the first write, and then of the farewell, only after the second
%% write.
a_farewell_that_is_read_late_excuses_no_later_write([A, B, C] = Peers, Cache) ->
    Relay = on(A, fun() -> relay(Cache) end),
    on(A,
       fun() ->
               sys:suspend(Relay),
               roost:delete(Cache, 0)
       end),
    Start = stop([C], [], Cache),
    await(bound_to(A, fun() -> farewells(Relay) =/= [] end)),
    cut(C, [A, B]),
    Start(),
    warm([C], Cache),
    on(A,
       fun() ->
               roost:delete_many(Cache, ?KEYS),
               sys:resume(Relay)
       end),
    restart(A, Cache),
    rejoin(Peers, A, Cache),
    ?assertEqual(#{}, found(C, Cache)).


a_relays_crash_costs_a_later_newcomer_nothing([A | _] = Peers, Cache) ->
    synced(A, Cache, fun() -> roost:delete(Cache, 0) end),
    crash_relay(A, Cache),
    await_members(Peers, Cache),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, options(A, Cache)),
    warm([New], Cache),
    rejoin([New | Peers], A, Cache),
    ?assertEqual(0, gaps(New, Cache)),
    roost_cluster_nodes:stop(New).


%% The keys come after more than one batch of others.
a_farewell_carries_what_a_returning_node_had_missed([A, B, C] = Peers, Cache) ->
    Relays = [ on(Peer, fun() -> relay(Cache) end) || Peer <- [A, B] ],
    Return = fun() ->
                     Relay = relay(Cache),
                     sys:suspend(Relay),
                     [ true = net_kernel:connect_node(node(Other)) || Other <- Relays ],
                     [ Relay ! {event, {up, Other}} || Other <- Relays ],
                     sys:resume(Relay),
                     roost:stop_cache(Cache),
                     roost:start_cache(Cache, ?PARTITION)
             end,
    Trouble = fun(Delete) ->
                      roost(C, delete_many, [Cache, lists:seq(1000, 41000)]),
                      on(C, fun() -> drain(Cache) end),
                      Delete(),
                      {ok, _} = on(C, Return),
                      %% The farewell may still be on its way when the new relays have met.
                      [ await(fun() -> map_size(found(Peer, Cache)) =:= 0 end) || Peer <- [A, B] ]
              end,
    assert_deletes_arrive(Peers, Cache, Trouble).


a_farewell_that_was_sent_excuses_no_later_one([A, _, C] = Peers, Cache) ->
    warm(Peers, Cache),
    {Key, Frozen} = {key_of(A, Cache), name(A)},
    Restart = fun() ->
                      roost_cluster_nodes:impatiently(fun() -> roost:stop_cache(Cache) end),
                      {ok, _} = roost:start_cache(Cache, ?PARTITION)
              end,
    Twice = fun() ->
                    {error, unavailable} = roost:delete(Cache, Key),
                    Restart(),
                    await(fun() -> count_peers(Cache) =:= 2 end),
                    Sender = fill_connection(Frozen),
                    roost:delete_many(Cache, ?KEYS),
                    Restart(),
                    exit(Sender, kill)
            end,
    freeze(A, fun() -> on(C, Twice) end),
    await_members(Peers, Cache),
    await(fun() -> map_size(found(A, Cache)) =:= 0 end).


count_peers(Cache) ->
    #view{peers = Peers} = roost_cluster_view:of_cache(Cache),
    map_size(Peers).


a_clean_restart_after_a_loss_empties_nobody([A, B, C] = Peers, Cache) ->
    kill(join(Peers, Cache, ?INVALIDATE)),
    await_members(Peers, Cache),
    synced(C, Cache, fun() -> roost:delete(Cache, other) end),
    warm(Peers, Cache),
    ok = on(C,
            fun() ->
                    application:stop(roost),
                    application:start(roost)
            end),
    await_members(Peers, Cache),
    assert_warm([A, B], Cache, []).


a_restart_that_hands_over_its_writes_empties_nobody([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache),
    on(C,
       fun() ->
               roost_cluster_nodes:hold_relay_until_stop(Cache),
               roost:delete(Cache, 1)
       end),
    restart(C, Cache),
    await_members(Peers, Cache),
    assert_warm([A, B], Cache, [1]).
