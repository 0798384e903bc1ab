%% One node's trouble stays its own.
-module(roost_cluster_trouble_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").
-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [suite/2, in_parallel/1, returning/1, on/2, bound_to/2, roost/3]).
-import(roost_cluster_nodes, [name/1, kill/1, freeze/2, connect/1, cut/2, fill_connection/1]).
-import(roost_cluster_nodes, [join/3, await/1, await_members/2, await_waiters/2, key_of/2]).
-import(roost_cluster_nodes, [owned/2, mode/2, relay/1, drain/1, hold_load/4, end_load/3]).
-import(roost_cluster_warm, [warm/2, found/2, gaps/2, synced/3, assert_warm/3, options/2]).

-define(LENIENT, [{cluster, invalidate}, {max_stale, 60000}]).


invalidate_test_() ->
    suite(?INVALIDATE,
          [fun restore_only_fills/2,
           fun losing_a_node_that_wrote_nothing_costs_nothing/2,
           fun losing_a_writer_is_a_gap/2,
           fun a_newcomer_pays_for_a_history_that_overflowed/2,
           fun more_time_for_a_key_invalidates_nothing/2]).


invalidate_split_test_() ->
    roost_cluster_nodes:split_suite(?INVALIDATE,
                                    [fun a_dropped_link_costs_other_nodes_nothing/2,
                                     fun a_burst_is_sent_and_a_key_takes_room_once/2,
                                     fun a_full_connection_holds_up_no_start_and_no_join/2]).


max_stale_test_() ->
    roost_cluster_nodes:split_suite(?LENIENT,
                                    [fun a_link_that_returns_costs_only_the_keys_written/2,
                                     fun a_gap_spreads_expiry_over_max_stale/2]).


partition_test_() ->
    suite(?PARTITION,
          [fun restore_only_fills/2,
           fun callers_share_a_load_while_its_owner_is_frozen/2,
           fun killed_callers_leave_nothing_and_the_owner_is_found_silent/2,
           fun a_write_that_arrives_late_is_not_made/2,
           fun a_large_write_is_made_in_time_or_not_at_all/2,
           fun a_leavers_keys_are_taken_over_during_a_rebalance/2]).


partition_split_test_() ->
    roost_cluster_nodes:split_suite(?PARTITION,
                                    [fun counters_outlast_a_cut_node_and_a_newcomer/2,
                                     fun a_counter_of_two_owners_starts_over/2,
                                     fun a_cut_node_that_wrote_more_than_it_keeps_is_a_gap/2,
                                     fun a_write_is_not_made_after_its_connection_was_lost/2]).


restore_only_fills([A | _] = Peers, Cache) ->
    Path = filename:absname("_build/fill-" ++ os:getpid() ++ ".snapshot"),
    ok = filelib:ensure_dir(Path),
    Saved = roost:new(),
    roost:put_many(Saved, maps:from_keys([fresh | ?KEYS], saved)),
    {ok, 601} = roost:save(Saved, Path),
    warm(Peers, Cache),
    ?assertEqual({ok, 1}, roost(A, restore, [Cache, Path])),
    synced(A, Cache, fun() -> saved = roost:get(Cache, fresh) end),
    assert_warm(Peers, Cache, []),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, options(A, Cache)),
    {ok, 601} = roost(New, restore, [Cache, Path]),
    ok = file:delete(Path),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    Held = fun(Peer) -> on(Peer, fun() -> warm_here(Cache) end) end,
    Moved = case mode(A, Cache) of
                partition -> on(New, fun() -> owned(Cache) end);
                invalidate -> []
            end,
    await(fun() -> lists:usort(lists:flatmap(Held, Peers)) =:= ?KEYS -- Moved end),
    roost_cluster_nodes:stop(New).


warm_here(Cache) ->
    Store = roost_store:here(roost:whereis(Cache)),
    [ Key || Key <- ?KEYS, roost_store:call(Store, {peek, Key}) =:= {ok, warm} ].


owned(Cache) ->
    owned(Cache, ?KEYS).


losing_a_node_that_wrote_nothing_costs_nothing(Peers, Cache) ->
    Doomed = join(Peers, Cache, ?INVALIDATE),
    warm([Doomed | Peers], Cache),
    kill(Doomed),
    await_members(Peers, Cache),
    assert_warm(Peers, Cache, []).


losing_a_writer_is_a_gap([A | _] = Peers, Cache) ->
    Doomed = join(Peers, Cache, ?INVALIDATE),
    warm(Peers, Cache),
    synced(Doomed, Cache, fun() -> roost:delete(Cache, 1) end),
    Format = "Roost cache ~p may have missed invalidations from ~p, "
             "because the connection was lost. It is emptied",
    Expected = lists:flatten(io_lib:format(Format, [Cache, name(Doomed)])),
    on(A,
       fun() ->
               logger:add_primary_filter(test, {fun keep_log/2, []}),
               logger:set_module_level(roost_cluster_gap, warning)
       end),
    kill(Doomed),
    await_members(Peers, Cache),
    [ await(fun() -> {found(Peer, Cache), gaps(Peer, Cache)} =:= {#{}, 1} end) || Peer <- Peers ],
    await(bound_to(A, fun() -> persistent_term:get(logged, none) =:= Expected end)).


keep_log(#{msg := {Format, Args}}, _) ->
    persistent_term:put(logged, lists:flatten(io_lib:format(Format, Args))),
    stop.


a_dropped_link_costs_other_nodes_nothing([A, B, C] = Peers, Cache) ->
    [ synced(Peer, Cache, fun() -> roost:delete(Cache, other) end) || Peer <- Peers ],
    warm(Peers, Cache),
    cut(A, [B]),
    [ await(fun() -> gaps(Peer, Cache) =:= 1 end) || Peer <- [A, B] ],
    warm(Peers, Cache),
    connect(Peers),
    await_members(Peers, Cache),
    assert_warm([C], Cache, []),
    [ ?assertEqual({600, 1}, {map_size(found(Peer, Cache)), gaps(Peer, Cache)}) || Peer <- [A, B] ].


a_burst_is_sent_and_a_key_takes_room_once([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache),
    cut(C, [A, B]),
    await_members([A, B], Cache),
    synced(A, Cache, fun() -> [ delete_large_key(Cache) || _ <- lists:seq(1, 1000) ] end),
    connect(Peers),
    await_members(Peers, Cache),
    Bursts = [ fun() -> burst(Cache, Writer) end || Writer <- lists:seq(1, 8) ],
    synced(A, Cache, fun() -> in_parallel(Bursts) end),
    assert_warm(Peers, Cache, lists:seq(1, 8)).


delete_large_key(Cache) ->
    roost:delete(Cache, <<1:800000>>),
    sys:get_state(relay(Cache)).


burst(Cache, Writer) ->
    [ roost:delete(Cache, {Writer, N}) || N <- lists:seq(1, 25000) ],
    roost:delete(Cache, Writer).


%% More bytes than a node's history keeps.
large_keys() ->
    [ <<N:800000>> || N <- lists:seq(1, 250) ].


a_newcomer_pays_for_a_history_that_overflowed([A | _] = Peers, Cache) ->
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, [{handoff, false} | ?INVALIDATE]),
    warm([New], Cache),
    synced(A, Cache, fun() -> roost:delete_many(Cache, large_keys()) end),
    synced(A, Cache, fun() -> roost:delete(Cache, other) end),
    warm(Peers, Cache),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    ?assertEqual({#{}, 1}, {found(New, Cache), gaps(New, Cache)}),
    roost_cluster_nodes:stop(New),
    assert_warm(Peers, Cache, []).


more_time_for_a_key_invalidates_nothing([A | _] = Peers, Cache) ->
    warm(Peers, Cache),
    synced(A,
           Cache,
           fun() ->
                   ok = roost:expire(Cache, 1, infinity),
                   ok = roost:expire(Cache, 2, 0)
           end),
    assert_warm(Peers, Cache, [2]).


a_full_connection_holds_up_no_start_and_no_join([A, B, C] = Peers, Cache) ->
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?INVALIDATE),
    warm([New], Cache),
    Frozen = name(C),
    Fill = fun() ->
                   Sender = fill_connection(Frozen),
                   [ {ok, _} = roost:start_cache(Name, ?INVALIDATE) || Name <- [one, two] ],
                   [ roost:stop_cache(Name) || Name <- [one, two] ],
                   roost:delete(Cache, 1),
                   Sender
           end,
    freeze(C,
           fun() ->
                   Sender = on(A, Fill),
                   connect([A, New]),
                   await(fun() -> map_size(found(New, Cache)) =:= 599 end),
                   on(A,
                      fun() ->
                              roost:delete(Cache, 2),
                              exit(Sender, kill)
                      end),
                   await(fun() -> map_size(found(New, Cache)) =:= 598 end)
           end),
    roost_cluster_nodes:stop(New),
    await_members([A, B | Peers -- [A, B]], Cache).


a_link_that_returns_costs_only_the_keys_written([A, B, C] = Peers, Cache) ->
    [ synced(Peer, Cache, fun() -> roost:delete(Cache, other) end) || Peer <- Peers ],
    warm(Peers, Cache),
    cut(C, [A, B]),
    await_members([C], Cache),
    await_members([A, B], Cache),
    synced(A, Cache, fun() -> roost:delete(Cache, 1) end),
    synced(C, Cache, fun() -> roost:delete(Cache, 2) end),
    connect(Peers),
    await_members(Peers, Cache),
    [ ?assertEqual({?KEYS -- [1, 2], {ok, infinity}},
                   {lists:sort(maps:keys(found(Peer, Cache))), roost(Peer, ttl, [Cache, 3])})
      || Peer <- Peers ].


a_gap_spreads_expiry_over_max_stale([A | _] = Peers, _Cache) ->
    Options = [{cluster, invalidate}, {max_stale, 2000}],
    Cache = roost_cluster_nodes:start_cache(Peers, Options),
    Doomed = join(Peers, Cache, Options),
    on(A, fun() -> roost_nif:advance_clock(Cache, 0) end),
    warm([A], Cache),
    Load = hold_load(A, Cache, loading, []),
    synced(Doomed, Cache, fun() -> roost:delete(Cache, other) end),
    kill(Doomed),
    Left = bound_to(A, fun() -> [ Ttl || Key <- ?KEYS, {ok, Ttl} <- [roost:ttl(Cache, Key)] ] end),
    await(fun() -> lists:max(Left()) =< 1500 end),
    ?assert(length([ Ttl || Ttl <- Left(), Ttl > 750 ]) > 200),
    ?assert(length([ Ttl || Ttl <- Left(), Ttl < 750 ]) > 200),
    {ok, old} = end_load(A, Load, {ok, old}),
    ?assertEqual({1, error}, {gaps(A, Cache), roost(A, lookup, [Cache, loading])}),
    [ roost(Peer, stop_cache, [Cache]) || Peer <- Peers ].


count(Peer, Cache) -> on(Peer, fun() -> [ {ok, _} = roost:incr(Cache, Key) || Key <- ?KEYS ] end).


counters_outlast_a_cut_node_and_a_newcomer([A, B, C] = Peers, Cache) ->
    count(A, Cache),
    OfC = on(C, fun() -> owned(Cache) end),
    cut(C, [A, B]),
    await_members([C], Cache),
    await_members([A, B], Cache),
    [ count(Peer, Cache) || Peer <- [A, C] ],
    connect(Peers),
    await_members(Peers, Cache),
    ?assertEqual(maps:from_keys(?KEYS -- OfC, 2), found(B, Cache)),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?PARTITION),
    count(New, Cache),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    Stay = (?KEYS -- OfC) -- on(New, fun() -> owned(Cache) end),
    ?assertEqual(maps:from_keys(Stay, 2), maps:with(Stay, found(B, Cache))),
    roost_cluster_nodes:stop(New).


a_counter_of_two_owners_starts_over([A, B, C] = Peers, Cache) ->
    count(A, Cache),
    OfA = on(A, fun() -> owned(Cache) end),
    cut(A, [B]),
    await(bound_to(B, fun() -> length((roost_cluster_view:of_cache(Cache))#view.ring) =:= 2 end)),
    [_ | _] = Both = on(B, fun() -> count_anew(Cache, OfA) end),
    connect(Peers),
    await_members(Peers, Cache),
    ?assertEqual(maps:from_keys(?KEYS -- Both, 1), found(C, Cache)).


%% Counts those of the keys that this node owns, and gives the ones that started over.
count_anew(Cache, Keys) ->
    Mine = [ Key || Key <- owned(Cache), lists:member(Key, Keys) ],
    [ Key || Key <- Mine, roost:incr(Cache, Key) =:= {ok, 1} ].


%% The delete is the first to leave the history.
a_cut_node_that_wrote_more_than_it_keeps_is_a_gap([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache),
    Key = key_of(A, Cache),
    cut(C, [A, B]),
    await_members([C], Cache),
    on(C,
       fun() ->
               roost:delete(Cache, Key),
               drain(Cache),
               roost:put_many(Cache, lists:zip(large_keys(), lists:seq(1, 250))),
               drain(Cache)
       end),
    connect(Peers),
    await_members(Peers, Cache),
    [ ?assertEqual({error, 1}, {roost(Peer, lookup, [Cache, Key]), gaps(Peer, Cache)})
      || Peer <- [A, B] ].


await_silence(Peer, Cache, Key) ->
    await(fun() -> roost(Peer, incr, [Cache, Key, 0]) =:= {error, unavailable} end).


callers_share_a_load_while_its_owner_is_frozen([A, B, C] = Peers, Cache) ->
    Key = key_of(C, Cache),
    freeze(C, fun() -> share_loads(A, B, Cache, Key) end),
    await_members(Peers, Cache).


share_loads(A, B, Cache, Key) ->
    Quick = roost(A, fetch, [Cache, Key, returning({ok, quick}), [{timeout, 100}]]),
    ?assertEqual({ok, quick}, Quick),
    await_silence(A, Cache, Key),
    Load = hold_load(A, Cache, Key, []),
    Fetch = fun() -> roost:fetch(Cache, Key, returning({ok, again})) end,
    Herd = bound_to(A, fun() -> in_parallel(lists:duplicate(20, Fetch)) end),
    Release = fun() ->
                      await_waiters(A, 20),
                      end_load(A, Load, {ok, once})
              end,
    ?assertEqual([lists:duplicate(20, {ok, once}), {ok, once}], in_parallel([Herd, Release])),
    %% Nothing is stored, and a delete on any node ends the sharing.
    Stale = hold_load(A, Cache, Key, []),
    {error, unavailable} = roost(B, delete, [Cache, Key]),
    await(bound_to(A, fun() -> roost_nif:leases(Cache) =:= 0 end)),
    ?assertEqual({{ok, again}, {ok, old}}, {on(A, Fetch), end_load(A, Stale, {ok, old})}).


killed_callers_leave_nothing_and_the_owner_is_found_silent([A, _, C] = Peers, Cache) ->
    {Key, Frozen} = {key_of(C, Cache), name(C)},
    freeze(C, bound_to(A, fun() -> kill_callers(Cache, Key, Frozen) end)),
    await_members(Peers, Cache).


kill_callers(Cache, Key, Frozen) ->
    Count = fun() -> erlang:system_info(process_count) end,
    Before = Count(),
    Callers = [ spawn(fun() -> roost:get(Cache, Key) end) || _ <- lists:seq(1, 300) ],
    await(fun() -> Count() >= Before + 600 orelse not is_process_alive(hd(Callers)) end),
    [ exit(Caller, kill) || Caller <- Callers ],
    await(fun() -> is_silent(Cache, Frozen) end),
    await(fun() -> Count() < Before + 10 end).


is_silent(Cache, Node) ->
    View = roost_cluster_view:of_cache(Cache),
    roost_cluster_heartbeat:is_silent(roost_cluster_view:heartbeat(View, Node)).


a_write_that_arrives_late_is_not_made([A, B, C] = Peers, Cache) ->
    [Counter, Present | Keys] = on(C, fun() -> owned(Cache) end),
    ok = roost(A, put_many, [Cache, [{Counter, 7}, {Present, old}]]),
    Writes = [fun() -> roost:put_many(Cache, maps:from_keys(Keys, late)) end,
              fun() -> roost:incr(Cache, Counter) end,
              fun() -> roost:put_new(Cache, Present, late) end],
    Frozen = fun() ->
                     Results = on(A, fun() -> in_parallel(Writes) end),
                     ?assertEqual([{error, unavailable}], lists:usort(Results)),
                     {error, unavailable} = roost(B, delete_many, [Cache, Keys])
             end,
    freeze(C, Frozen),
    synced(B, Cache, fun() -> ok end),
    await_members(Peers, Cache),
    ?assertEqual(#{Counter => 7, Present => old}, found(B, Cache)).


a_large_write_is_made_in_time_or_not_at_all([A, _, C] = Peers, Cache) ->
    Key = key_of(C, Cache),
    Run = {roost_partition_owner, run, 3},
    on(C, fun() -> erlang:trace_pattern(Run, true, [call_count]) end),
    Write = fun() -> roost:put_new(Cache, Key, binary:copy(<<1>>, 10000000)) end,
    ?assertEqual({error, unavailable}, freeze(C, fun() -> on(A, Write) end)),
    %% Messages overtake a large one, so only this shows that the owner has dealt with it.
    await(bound_to(C, fun() -> erlang:trace_info(Run, call_count) =:= {call_count, 1} end)),
    await_members(Peers, Cache),
    ?assertEqual(0, map_size(found(A, Cache))),
    ?assertEqual(ok, on(A, Write)).


a_write_is_not_made_after_its_connection_was_lost([A, _, C] = Peers, Cache) ->
    {Key, Owner} = {key_of(C, Cache), name(C)},
    Write = bound_to(A, fun() -> write_and_disconnect(Cache, Key, Owner) end),
    ?assertEqual({{error, unavailable}, true}, freeze(C, Write)),
    cut(A, [C]),
    connect(Peers),
    await_members(Peers, Cache),
    ?assertEqual(#{}, found(A, Cache)).


%% Gives the write's answer, and whether it came only once the request had expired.
write_and_disconnect(Cache, Key, Owner) ->
    Test = self(),
    erlang:trace_pattern({roost_cluster_heartbeat, expiry, 3}, [{'_', [], [{return_trace}]}], []),
    erlang:trace_pattern({roost_cluster_rpc, await, 2}, true, [local]),
    Caller = spawn(fun() -> write_when_told(Test, Cache, Key) end),
    erlang:trace(Caller, true, [call, set_on_spawn]),
    Caller ! go,
    receive
        {trace, _Task, call, {roost_cluster_rpc, await, _}} -> disconnect_node(Owner)
    end,
    Expiry = receive
                 {trace, Caller, return_from, _, {_There, Here}} -> Here
             end,
    receive
        {told, Answer, At} -> {Answer, At >= Expiry}
    end.


write_when_told(Test, Cache, Key) ->
    receive
        go ->
            Answer = roost:put_new(Cache, Key, late),
            Test ! {told, Answer, erlang:monotonic_time(millisecond)}
    end.


%% The rebalance for the newcomer is held still, as a million entries would hold it.
a_leavers_keys_are_taken_over_during_a_rebalance([A, B, C] = Peers, Cache) ->
    Before = on(C, fun() -> owned(Cache) end),
    Tracer = on(A, fun() -> roost_cluster_nodes:hold_walks(Cache) end),
    New = join(Peers, Cache, ?PARTITION),
    roost(C, stop_cache, [Cache]),
    await_members([A, B, New], Cache),
    ?assertEqual(ok, roost(A, put_many, [Cache, maps:from_keys(Before, new)])),
    on(A, fun() -> exit(Tracer, kill) end),
    ?assertEqual(maps:from_keys(Before, new), found(B, Cache)),
    roost_cluster_nodes:stop(New).
