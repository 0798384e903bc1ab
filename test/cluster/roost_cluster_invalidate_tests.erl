-module(roost_cluster_invalidate_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, impatiently/1, terabytes/0, on/2, roost/3, name/1]).
-import(roost_cluster_nodes, [kill/1, freeze/2, connect/1, cut/2, join/3, await/1]).
-import(roost_cluster_nodes, [await_members/2, keys/2, relay/1, hold_load/4, end_load/3]).

-define(OPTIONS, [{cluster, invalidate}]).


invalidate_test_() ->
    suite(?OPTIONS,
          [fun every_write_removes_the_key_elsewhere/2,
           fun calls_that_change_nothing_invalidate_nothing/2,
           fun tags_and_clear_reach_every_node/2,
           fun invalidations_arrive_without_sync/2,
           fun a_delete_cancels_loads_elsewhere/2,
           fun keys_that_cannot_be_stored_are_not_sent/2,
           fun a_new_node_empties_nobody/2,
           fun a_new_node_brings_its_earlier_deletes/2,
           fun sync_reaches_a_node_that_is_not_yet_known/2,
           fun a_node_that_leaves_hands_over_its_deletes/2,
           fun a_node_that_shuts_down_empties_nobody/2,
           fun a_killed_node_holds_nothing_up/2,
           fun a_frozen_node_blocks_no_writer_and_catches_up/2,
           fun a_killed_relay_leaves_nothing_stale/2]).


split_test_() ->
    roost_cluster_nodes:split_suite(?OPTIONS,
                                    [fun a_healed_split_costs_only_the_keys_written/2]).


%% Each node loads the keys for itself.
warm(Peers, Cache, Keys) ->
    Load = fun(Key) -> {ok, 1, [{tags, [{tag, Key}]}]} end,
    Fetch = fun() -> [ {ok, 1} = roost:fetch(Cache, Key, Load) || Key <- Keys ] end,
    [ on(Peer, Fetch) || Peer <- Peers ].


synced(Peer, Cache, Write) ->
    ?assertEqual(ok,
                 on(Peer,
                    fun() ->
                            Write(),
                            roost:sync(Cache)
                    end)).


every_write_removes_the_key_elsewhere([A, B, C] = Peers, Cache) ->
    Writes = [fun() -> roost:put(Cache, k, 2) end,
              fun() -> roost:put(Cache, k, 2, [{ttl, 60000}]) end,
              fun() -> roost:put_many(Cache, #{k => 2}) end,
              fun() -> roost:push(Cache, k, 2) end,
              fun() -> roost:update(Cache, k, 0, fun(N) -> N + 1 end) end,
              fun() -> roost:expire(Cache, k, 0) end,
              fun() -> roost:compute(Cache, k, fun(_Found) -> {put, 2} end) end,
              fun() -> {ok, {k, 2}} = roost:pop(Cache) end,
              fun() -> roost:delete(Cache, k) end,
              fun() -> roost:delete_many(roost:whereis(Cache), [k]) end],
    warm(tl(Peers), Cache, [other]),
    Check = fun(Write) ->
                    warm([B, C], Cache, [k]),
                    synced(A, Cache, Write),
                    ?assertEqual({[other], [other]}, {keys(B, Cache), keys(C, Cache)})
            end,
    lists:foreach(Check, Writes),
    synced(A, Cache, fun() -> roost:put(Cache, k, 3) end),
    ?assertEqual(3, roost(A, get, [Cache, k])).


calls_that_change_nothing_invalidate_nothing([A, B, _], Cache) ->
    warm([B, A], Cache, [k]),
    synced(A,
           Cache,
           fun() ->
                   {ok, _} = roost:compute(Cache, k, fun(_Found) -> keep end),
                   roost:purge(Cache)
           end),
    ?assertEqual([k], keys(B, Cache)).


tags_and_clear_reach_every_node([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache, [1, 1.0, 2]),
    synced(A,
           Cache,
           fun() ->
                   roost:delete_tag(Cache, {tag, 2}),
                   roost:delete(Cache, 1)
           end),
    ?assertEqual([[1.0], [1.0], [1.0]], [ keys(Peer, Cache) || Peer <- Peers ]),
    synced(B, Cache, fun() -> roost:clear(Cache) end),
    ?assertEqual({[], []}, {keys(A, Cache), keys(C, Cache)}).


invalidations_arrive_without_sync([A, B, _] = Peers, Cache) ->
    warm(Peers, Cache, lists:seq(0, 2000)),
    roost(A, delete_many, [Cache, lists:seq(1, 2000)]),
    await(fun() -> keys(B, Cache) =:= [0] end).


a_delete_cancels_loads_elsewhere([A, B, C], Cache) ->
    OfKey = hold_load(B, Cache, k, []),
    OfTag = hold_load(C, Cache, tagged, [{tags, [t]}]),
    synced(A,
           Cache,
           fun() ->
                   roost:delete(Cache, k),
                   roost:delete_tag(Cache, t)
           end),
    ?assertEqual({ok, old}, end_load(B, OfKey, {ok, old})),
    ?assertEqual({ok, old}, end_load(C, OfTag, {ok, old})),
    ?assertEqual({[], []}, {keys(B, Cache), keys(C, Cache)}).


keys_that_cannot_be_stored_are_not_sent([A, B, _] = Peers, Cache) ->
    Large = binary:copy(<<"k">>, 900000),
    warm([B], Cache, [Large]),
    warm(Peers, Cache, [k]),
    Write = fun() ->
                    {error, too_large} = roost:put(Cache, terabytes(), 1),
                    ok = roost:delete_tag(Cache, terabytes()),
                    ok = roost:delete(Cache, Large)
            end,
    synced(A, Cache, Write),
    ?assertEqual([k], keys(B, Cache)).


a_new_node_empties_nobody([A, B, C] = Peers, Cache) ->
    roost(C, stop_cache, [Cache]),
    await_members([A, B], Cache),
    synced(A, Cache, fun() -> roost:clear(Cache) end),
    warm([A, B], Cache, [k]),
    roost_cluster_nodes:start_cache([C], Cache, ?OPTIONS),
    await_members(Peers, Cache),
    ?assertEqual({[k], [k]}, {keys(A, Cache), keys(B, Cache)}).


%% Its cache was there before its application, and that before its distribution.
a_new_node_brings_its_earlier_deletes([A | _] = Peers, Cache) ->
    warm(Peers, Cache, [mine, yours, kept]),
    New = roost_cluster_nodes:start([]),
    roost_cluster_nodes:start_cache([New], Cache, ?OPTIONS),
    {ok, _} = on(New, fun() -> application:ensure_all_started(roost) end),
    warm([New], Cache, [mine, kept]),
    synced(A, Cache, fun() -> roost:delete(Cache, mine) end),
    synced(New, Cache, fun() -> roost:delete(Cache, yours) end),
    roost_cluster_nodes:distribute(New),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    ?assertEqual({[kept], [kept]}, {keys(A, Cache), keys(New, Cache)}),
    roost_cluster_nodes:stop(New).


sync_reaches_a_node_that_is_not_yet_known([A, B, C], Cache) ->
    roost(C, stop_cache, [Cache]),
    await_members([A, B], Cache),
    on(A, fun() -> sys:suspend(roost_cluster_scope) end),
    try
        on(C, fun() -> sys:suspend(roost_cluster_scope) end),
        on(A, fun() -> sys:suspend(relay(Cache)) end),
        roost_cluster_nodes:start_cache([C], Cache, ?OPTIONS),
        warm([C], Cache, [k]),
        Write = fun() ->
                        roost:delete(Cache, k),
                        [_] = roost:nodes(Cache) -- [node()],
                        sys:resume(relay(Cache))
                end,
        synced(A, Cache, Write),
        ?assertEqual([], keys(C, Cache))
    after
        [ on(Peer, fun() -> sys:resume(roost_cluster_scope) end) || Peer <- [A, C] ]
    end.


a_node_that_leaves_hands_over_its_deletes([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache, [gone, kept]),
    on(A,
       fun() ->
               roost_cluster_nodes:hold_relay_until_stop(Cache),
               roost:delete(Cache, gone),
               roost:stop_cache(Cache)
       end),
    await_members([B, C], Cache),
    ?assertEqual({[kept], [kept]}, {keys(B, Cache), keys(C, Cache)}).


%% Its connections outlast its applications here, as they do for a moment in any shutdown.
a_node_that_shuts_down_empties_nobody([A | _] = Peers, Cache) ->
    Leaving = join(Peers, Cache, ?OPTIONS),
    warm(Peers, Cache, [gone, kept]),
    on(Leaving,
       fun() ->
               roost:delete(Cache, gone),
               application:stop(roost)
       end),
    await_members(Peers, Cache),
    roost_cluster_nodes:stop(Leaving),
    await(fun() -> length(on(A, fun erlang:nodes/0)) =:= 2 end),
    ?assertEqual([kept], keys(A, Cache)).


a_killed_node_holds_nothing_up([A, B, _] = Peers, Cache) ->
    Doomed = join(Peers, Cache, ?OPTIONS),
    warm(Peers, Cache, [unsent]),
    Relays = [ on(Peer, fun() -> relay(Cache) end) || Peer <- Peers ],
    %% Their answers show that the announcement of the write has arrived.
    on(Doomed,
       fun() ->
               sys:suspend(relay(Cache)),
               roost:delete(Cache, unsent),
               lists:foreach(fun sys:get_state/1, Relays)
       end),
    kill(Doomed),
    await_members(Peers, Cache),
    [ await(fun() -> keys(Peer, Cache) =:= [] end) || Peer <- Peers ],
    warm([B], Cache, [k]),
    synced(A, Cache, fun() -> roost:delete(Cache, k) end),
    ?assertEqual([], keys(B, Cache)).


a_healed_split_costs_only_the_keys_written([A, B, C] = Peers, Cache) ->
    cut(C, [A, B]),
    await_members([A, B], Cache),
    await_members([C], Cache),
    warm(Peers, Cache, [left, right, kept]),
    Load = hold_load(C, Cache, loading, []),
    synced(A, Cache, fun() -> roost:delete_many(Cache, [left, loading]) end),
    synced(C, Cache, fun() -> roost:delete(Cache, right) end),
    ?assertEqual([[kept, right], [kept, right], [kept, left]],
                 [ keys(Peer, Cache) || Peer <- Peers ]),
    connect(Peers),
    await_members(Peers, Cache),
    {ok, old} = end_load(C, Load, {ok, old}),
    ?assertEqual([[kept], [kept], [kept]], [ keys(Peer, Cache) || Peer <- Peers ]).


%% The keys come to 60 MB, which is more than the bound, the node's buffer and the socket's
%% together.
a_frozen_node_blocks_no_writer_and_catches_up([A, B, C] = Peers, Cache) ->
    Frozen = name(C),
    warm(Peers, Cache, [k, bystander]),
    Flood = fun() -> flood(Cache) end,
    freeze(C,
           fun() ->
                   {error, {unconfirmed, Silent}} = on(A, Flood),
                   ?assert(lists:member(Frozen, Silent)),
                   await(fun() -> not lists:member(k, keys(B, Cache)) end)
           end),
    synced(A, Cache, fun() -> ok end),
    ?assertEqual([], keys(C, Cache)).


%% Gives what `sync' answers after the flood.
flood(Cache) ->
    [ delete_large_keys(Cache, Round) || Round <- lists:seq(1, 60) ],
    ok = roost:delete(Cache, k),
    Answer = impatiently(fun() -> roost:sync(Cache) end),
    await(fun() -> logged_bytes(Cache) < 24000000 end),
    Answer.


%% The log is trimmed as it is written.
logged_bytes(Cache) ->
    roost:delete(Cache, k),
    Logs = roost_cluster_relay_client:ask(relay(Cache), {recent, 3600000}, infinity),
    iolist_size([ Items || {_Origin, Items} <- Logs ]).


delete_large_keys(Cache, Round) ->
    [ ok = roost:delete(Cache, <<Round:32, N:80000>>) || N <- lists:seq(1, 100) ],
    sys:get_state(relay(Cache)).


a_killed_relay_leaves_nothing_stale([A, B, _] = Peers, Cache) ->
    warm(Peers, Cache, [k, other]),
    Lose = fun() ->
                   Relay = relay(Cache),
                   sys:suspend(Relay),
                   roost:delete(Cache, k),
                   exit(Relay, kill)
           end,
    synced(A, Cache, Lose),
    ?assertEqual({[], []}, {keys(A, Cache), keys(B, Cache)}),
    await_members(Peers, Cache).
