%% Ordinary situations in which a deleted value might stay, or a right one go.
-module(roost_cluster_promise_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").
-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [suite/2, split_suite/2, on/2, bound_to/2, roost/3, name/1, kill/1]).
-import(roost_cluster_nodes, [freeze/2, connect/1, cut/2, join/3, await/1, await_members/2]).
-import(roost_cluster_nodes, [keys/2, owned/2, relay/1, drain/1, hold_walks/1]).
-import(roost_cluster_warm, [warm/2, found/2, gaps/2, synced/3, assert_warm/3, options/2]).


invalidate_test_() ->
    suite(?INVALIDATE,
          [fun a_stop_waits_for_a_peer_that_stalls/2,
           fun sync_is_not_lax_about_a_peer_that_fell_behind/2,
           fun old_invalidations_spare_a_newcomer/2,
           fun a_restore_leaves_out_what_has_changed_since/2,
           fun the_departure_of_an_older_version_is_a_gap/2,
           fun one_dropped_link_empties_nobody/2]).


split_test_() ->
    split_suite(?INVALIDATE,
                [fun what_a_draining_node_wrote_is_not_stale_for_good/2,
                 fun what_delete_where_could_not_see_stays_away/2,
                 fun sync_reaches_the_members_beyond_a_single_link/2]).


partition_test_() ->
    suite(?PARTITION,
          [fun a_restore_leaves_out_what_has_changed_since/2]).


skip_clock(Peer, Cache, Millis) ->
    on(Peer,
       fun() ->
               Skip = fun(Relay) ->
                              Runner = roost_cluster_runner:skip(Millis, element(2, Relay)),
                              setelement(2, Relay, Runner)
                      end,
               sys:replace_state(relay(Cache), Skip),
               drain(Cache)
       end).


what_a_draining_node_wrote_is_not_stale_for_good([A | _] = Peers, Cache) ->
    Draining = join(Peers, Cache, ?INVALIDATE),
    synced(Draining, Cache, fun() -> roost:delete(Cache, other) end),
    cut(Draining, Peers),
    await(fun() -> gaps(A, Cache) =:= 1 end),
    await_members(Peers, Cache),
    skip_clock(A, Cache, 20000),
    warm([A], Cache),
    ok = roost(Draining, delete_many, [Cache, ?KEYS]),
    roost_cluster_nodes:stop(Draining),
    ?assertEqual({ok, infinity}, roost(A, ttl, [Cache, 1])),
    skip_clock(A, Cache, 10000),
    on(A, fun() -> roost_nif:advance_clock(Cache, 5000) end),
    ?assertEqual({#{}, 1}, {found(A, Cache), gaps(A, Cache)}).


a_stop_waits_for_a_peer_that_stalls([A, B, C] = Peers, Cache) ->
    Leaving = join(Peers, Cache, ?INVALIDATE),
    warm(Peers, Cache),
    Gone = lists:seq(1, 40),
    Monitor = monitor(process, Leaving),
    Stop = fun() ->
                   on(Leaving, fun() -> [ roost:delete(Cache, Key) || Key <- Gone ] end),
                   peer:cast(Leaving, init, stop, []),
                   receive
                       {'DOWN', Monitor, process, Leaving, _Reason} -> ok
                   end
           end,
    freeze(C, Stop),
    await_members(Peers, Cache),
    await(fun() -> found(C, Cache) =:= maps:from_keys(?KEYS -- Gone, warm) end),
    assert_warm([A, B], Cache, Gone).


sync_is_not_lax_about_a_peer_that_fell_behind([A, _, C] = Peers, _Cache) ->
    Cache = roost_cluster_nodes:start_cache(Peers, [{max_stale, 600000} | ?INVALIDATE]),
    warm(Peers, Cache),
    Node = name(C),
    Flood = fun() ->
                    roost:delete(Cache, first),
                    await(fun() -> is_stalled(Cache, Node) end),
                    roost:delete_many(Cache, ?KEYS),
                    drain(Cache),
                    roost:delete_many(Cache, [ <<N:800000>> || N <- lists:seq(1, 250) ]),
                    drain(Cache)
            end,
    freeze(C, bound_to(A, Flood)),
    synced(A, Cache, fun() -> ok end),
    ?assertEqual({#{}, 1}, {found(C, Cache), gaps(C, Cache)}),
    [ roost(Peer, stop_cache, [Cache]) || Peer <- Peers ].


is_stalled(Cache, Node) ->
    #view{peers = #{Node := {_Relay, Standing}}} = roost_cluster_view:of_cache(Cache),
    Standing =:= stalled.


sync_reaches_the_members_beyond_a_single_link([A | _] = Peers, Cache) ->
    warm(Peers, Cache),
    Task = roost_cluster_nodes:start(),
    connect([Task, A]),
    roost_cluster_nodes:start_cache([Task], Cache, ?INVALIDATE),
    synced(Task, Cache, fun() -> roost:delete(Cache, 1) end),
    assert_warm(Peers, Cache, [1]),
    ok = roost(Task, stop_cache, [Cache]),
    roost_cluster_nodes:stop(Task),
    await_members(Peers, Cache),
    synced(A, Cache, fun() -> roost:delete(Cache, 2) end),
    assert_warm(Peers, Cache, [1, 2]).


old_invalidations_spare_a_newcomer([A | _] = Peers, Cache) ->
    Old = fun() ->
                  roost:delete_many(Cache, [ <<N:800000>> || N <- lists:seq(1, 250) ]),
                  roost:delete_many(Cache, ?KEYS),
                  roost:delete_tag(Cache, tag),
                  roost:clear(Cache)
          end,
    synced(A, Cache, Old),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?INVALIDATE),
    warm([New], Cache),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    assert_warm([New], Cache, []),
    roost_cluster_nodes:stop(New).


a_restore_leaves_out_what_has_changed_since([A | _] = Peers, Cache) ->
    Path = filename:absname("_build/since-" ++ os:getpid() ++ ".snapshot"),
    ok = filelib:ensure_dir(Path),
    Saved = roost:new(),
    roost:put_many(Saved, maps:from_keys(?KEYS, saved)),
    {ok, 600} = roost:save(Saved, Path),
    New = roost_cluster_nodes:start(),
    synced(A, Cache, fun() -> roost:delete_many(Cache, lists:seq(1, 300)) end),
    connect([New | Peers]),
    roost_cluster_nodes:start_cache([New], Cache, options(A, Cache)),
    await_members([New | Peers], Cache),
    ?assertEqual({ok, 300}, roost(New, restore, [Cache, Path])),
    ?assertEqual(maps:from_keys(lists:seq(301, 600), saved), found(New, Cache)),
    ok = roost(New, clear, [Cache]),
    ?assertEqual({ok, 600}, roost(New, restore, [Cache, Path])),
    ok = file:delete(Path),
    ok = roost(New, stop_cache, [Cache]),
    roost_cluster_nodes:stop(New).


the_departure_of_an_older_version_is_a_gap([A, B, C], Cache) ->
    ok = roost(C, stop_cache, [Cache]),
    await_members([A, B], Cache),
    warm([A], Cache),
    Group = {Cache, invalidate, 2},
    Old = on(C, fun() -> spawn(fun() -> run_old_version(Group) end) end),
    await(bound_to(A, fun() -> pg:get_members(?SCOPE, Group) =:= [Old] end)),
    assert_warm([A], Cache, []),
    on(C, fun() -> exit(Old, kill) end),
    await(fun() -> {found(A, Cache), gaps(A, Cache)} =:= {#{}, 1} end).


run_old_version(Group) ->
    roost_cluster_scope_keeper:hold(),
    ok = pg:join(?SCOPE, Group, self()),
    timer:sleep(infinity).


%% OTP then cuts the third node off from both, and here they are connected again as libcluster does.
one_dropped_link_empties_nobody([A, B, C] = Peers, Cache) ->
    [ synced(Peer, Cache, fun() -> roost:delete(Cache, other) end) || Peer <- Peers ],
    warm(Peers, Cache),
    Node = name(B),
    true = on(A, fun() -> disconnect_node(Node) end),
    await(fun() -> gaps(C, Cache) > 0 end),
    ok = roost(A, delete, [Cache, 1]),
    Expected = lists:seq(2, 600),
    IsWhole = fun() ->
                      connect(Peers),
                      lists:all(fun(Peer) -> keys(Peer, Cache) =:= Expected end, Peers)
              end,
    await(IsWhole).


what_delete_where_could_not_see_stays_away([A, B, C] = Peers, Cache) ->
    synced(A, Cache, fun() -> roost:delete(Cache, other) end),
    [ delete_while_hidden(Deleter, [A, B, C], Cache) || Deleter <- Peers ].


delete_while_hidden(Deleter, [A, B, C] = Peers, Cache) ->
    warm(Peers, Cache),
    cut(B, [A, C]),
    await(fun() -> roost(B, size, [Cache]) =:= 0 end),
    await_members([A, C], Cache),
    await_members([B], Cache),
    ?assert(is_integer(roost(Deleter, delete_where, [Cache, fun(Key) -> Key =:= 1 end]))),
    connect(Peers),
    await_members(Peers, Cache),
    [ ok = roost(Peer, sync, [Cache]) || Peer <- Peers ],
    ?assertEqual(error, roost(B, lookup, [Cache, 1])).
