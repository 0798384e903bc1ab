-module(roost_cluster_partition_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, in_parallel/1, impatiently/1, terabytes/0, returning/1]).
-import(roost_cluster_nodes, [on/2, bound_to/2, roost/3, kill/1, freeze/2, connect/1, cut/2]).
-import(roost_cluster_nodes, [join/3, await_members/2, key_of/2, keys/2, owned/2, relay/1]).
-import(roost_cluster_nodes, [hold_load/4, end_load/3]).

-define(OPTIONS, [{cluster, partition}, {max_entries, 1000}]).
-define(KEYS,    lists:seq(1, 600)).


partition_test_() ->
    suite(?OPTIONS,
          [fun every_call_works_wherever_its_key_lives/2,
           fun nodes_agree_on_keys_of_every_kind/2,
           fun three_nodes_hold_three_times_the_entries/2,
           fun atomic_calls_are_atomic_across_nodes/2,
           fun a_batch_makes_one_request_per_node/2,
           fun tags_and_clear_reach_every_node/2,
           fun terms_too_large_to_send_are_refused/2,
           fun a_snapshot_holds_a_share_and_restores_to_the_owners/2,
           fun only_the_keys_of_a_killed_owner_are_lost/2,
           fun an_old_copy_does_not_come_back/2,
           fun a_new_node_brings_its_earlier_deletes/2,
           fun a_frozen_owner_is_unavailable_and_then_catches_up/2]).


split_test_() ->
    roost_cluster_nodes:split_suite(?OPTIONS,
                                    [fun a_healed_split_leaves_nothing_stale/2]).


fill(Peer, Cache) ->
    ok = roost(Peer, put_many, [Cache, [ {Key, old} || Key <- ?KEYS ]]).


found(Peer, Cache) ->
    lists:sort(maps:keys(roost(Peer, get_many, [Cache, ?KEYS]))).


every_call_works_wherever_its_key_lives([A | _] = Peers, Cache) ->
    [ on(A, fun() -> try_every_call(Cache, Key) end)
      || Owner <- Peers, Key <- [key_of(Owner, Cache)] ].


try_every_call(Cache, Key) ->
    Large = binary:copy(<<"v">>, 100000),
    ?assertEqual({none, error, error},
                 {roost:get(Cache, Key, none), roost:ttl(Cache, Key), roost:expire(Cache, Key, 1)}),
    ?assertEqual({ok, {error, exists}},
                 {roost:put_new(Cache, Key, moved), roost:put_new(Cache, Key, 2)}),
    ?assertEqual({moved, {ok, moved}},
                 {roost:get(Cache, Key), roost:peek(roost:whereis(Cache), Key)}),
    ?assertEqual({error, not_an_integer}, roost:incr(Cache, Key)),
    ?assertEqual(ok, roost:put(Cache, Key, Large, 600000)),
    ?assertEqual({ok, 100000}, roost:update(Cache, Key, <<>>, fun byte_size/1)),
    ?assertMatch({ok, Left} when Left =< 600000, roost:ttl(Cache, Key)),
    ?assertEqual({ok, {ok, infinity}}, {roost:expire(Cache, Key, infinity), roost:ttl(Cache, Key)}),
    ?assertEqual({{ok, 100000}, error}, {roost:take(Cache, Key), roost:take(Cache, Key)}),
    ?assertEqual({{ok, []}, ok, error},
                 {roost:push(Cache, Key, 1), roost:delete(Cache, Key), roost:lookup(Cache, Key)}),
    ?assertEqual({ok, {messages, []}}, {roost:sync(Cache), process_info(self(), messages)}).


nodes_agree_on_keys_of_every_kind([A, B, C], Cache) ->
    Put = fun() ->
                  Kinds = [self(),
                           make_ref(),
                           hd(erlang:ports()),
                           fun lists:sort/1,
                           fun() -> Cache end,
                           1 bsl 200,
                           1.5,
                           <<1:3>>,
                           [a | b],
                           maps:from_keys(lists:seq(1, 100) ++ [zebra, aardvark], x)],
                  Keys = [ {N, Kind} || N <- lists:seq(1, 10), Kind <- Kinds ],
                  ok = roost:put_many(Cache, [ {Key, 1} || Key <- Keys ]),
                  Keys
          end,
    Keys = on(A, Put),
    [ ?assertEqual(100, map_size(roost(Peer, get_many, [Cache, Keys]))) || Peer <- [B, C] ].


three_nodes_hold_three_times_the_entries([A, B, _] = Peers, Cache) ->
    Keys = lists:seq(1, 6000),
    ok = roost(A, put_many, [Cache, [ {Key, Key} || Key <- Keys ]]),
    ?assertEqual([1000, 1000, 1000], [ roost(Peer, size, [Cache]) || Peer <- Peers ]),
    ?assertEqual(3000, on(B, fun() -> map_size(roost:get_many(Cache, Keys)) end)).


atomic_calls_are_atomic_across_nodes([A | _] = Peers, Cache) ->
    Count = fun() -> [ count_twice(Cache) || _ <- lists:seq(1, 50) ] end,
    in_parallel([ bound_to(Peer, Count) || Peer <- Peers ++ Peers ]),
    ?assertEqual(600, roost(A, get, [Cache, n])),
    Taken = in_parallel([ fun() -> roost(Peer, take, [Cache, n]) end || Peer <- Peers ]),
    ?assertEqual([error, error, {ok, 600}], lists:sort(Taken)).


count_twice(Cache) ->
    {ok, _} = roost:incr(Cache, n),
    {ok, _} = roost:update(Cache, n, 0, fun(N) -> N + 1 end).


a_batch_makes_one_request_per_node([A, B, _], Cache) ->
    Load = fun(Keys) -> {ok, maps:from_keys(Keys, 1)} end,
    Batches = [fun() -> ok = roost:put_many(Cache, maps:from_keys(?KEYS, 1)) end,
               fun() -> 600 = map_size(roost:get_many(Cache, ?KEYS)) end,
               fun() -> ok = roost:delete_many(Cache, ?KEYS) end,
               fun() -> {ok, #{600 := 1}} = roost:fetch_many(Cache, ?KEYS, Load) end],
    ?assertEqual([1, 1, 1, 1], [ count_requests(A, B, Batch) || Batch <- Batches ]),
    ?assertEqual(?KEYS, found(B, Cache)).


count_requests(From, To, Batch) ->
    Serve = {roost_cluster_remote, serve, 4},
    %% A probe from the start of the cache may still be on its way.
    NotProbes = [{['_', '_', '_', '$1'], [{'=/=', '$1', probe}], []}],
    Tracer = on(To, fun() -> spawn(fun await_stop/0) end),
    on(To, fun() -> erlang:trace_pattern(Serve, NotProbes, [{meta, Tracer}]) end),
    on(From, Batch),
    on(To, fun() -> count_traces(Tracer) end).


await_stop() ->
    receive
        stop -> ok
    end.


count_traces(Tracer) ->
    Delivered = erlang:trace_delivered(all),
    receive
        {trace_delivered, all, Delivered} -> ok
    end,
    {messages, Traces} = process_info(Tracer, messages),
    Tracer ! stop,
    length(Traces).


tags_and_clear_reach_every_node([A, B, C], Cache) ->
    fill(A, Cache),
    ok = roost(A, put_many, [Cache, [ {Key, new} || Key <- lists:seq(101, 600) ], [{tags, [t]}]]),
    ok = roost(B, delete_tag, [Cache, t]),
    ?assertEqual(lists:seq(1, 100), found(C, Cache)),
    ok = roost(C, clear, [Cache]),
    ?assertEqual([], found(A, Cache)).


terms_too_large_to_send_are_refused([A, B, _], Cache) ->
    Key = key_of(B, Cache),
    on(A,
       fun() ->
               Huge = terabytes(),
               ok = roost:put(Cache, Key, old),
               ?assertEqual({error, too_large}, roost:put(Cache, Key, Huge)),
               ?assertEqual(error, roost:lookup(Cache, Key)),
               ?assertMatch({error, {too_large, [Key]}},
                            roost:put_many(Cache, [{Key, Huge}, {other, 1}])),
               ?assertMatch({ok, [_ | _]}, roost:fetch(Cache, Key, fun() -> {ok, Huge} end)),
               ?assertEqual({error, too_large}, roost:put(Cache, Huge, 1)),
               ?assertEqual({error, ok}, {roost:lookup(Cache, Huge), roost:delete(Cache, Huge)}),
               ?assertEqual({ok, 1}, roost:fetch(Cache, Huge, fun() -> {ok, 1} end)),
               ?assertEqual(#{other => 1}, roost:get_many(Cache, [Huge, Key, other]))
       end).


a_snapshot_holds_a_share_and_restores_to_the_owners([A, B, _], Cache) ->
    Path = filename:absname("_build/partition-" ++ os:getpid() ++ ".snapshot"),
    ok = filelib:ensure_dir(Path),
    fill(A, Cache),
    Share = keys(A, Cache),
    ?assertEqual({ok, length(Share)}, roost(A, save, [Cache, Path])),
    Restore = fun() ->
                      ok = roost:clear(Cache),
                      roost:restore(Cache, Path)
              end,
    ?assertEqual({ok, length(Share)}, on(B, Restore)),
    ok = file:delete(Path),
    ?assertEqual({Share, []}, {keys(A, Cache), keys(B, Cache)}).


only_the_keys_of_a_killed_owner_are_lost([A, B, _] = Peers, Cache) ->
    fill(A, Cache),
    New = join(Peers, Cache, ?OPTIONS),
    Moved = on(New, fun() -> owned(Cache, ?KEYS) end),
    ?assert(length(Moved) > 90 andalso length(Moved) < 210),
    ?assertEqual(?KEYS, found(B, Cache)),
    kill(New),
    await_members(Peers, Cache),
    ?assertEqual(?KEYS -- Moved, found(B, Cache)).


%% Nor does the value of a load that began before its key went away.
an_old_copy_does_not_come_back([A, B, C] = Peers, Cache) ->
    fill(A, Cache),
    [Loading | _] = Moving = keys(C, Cache),
    Leave = fun() ->
                    roost(C, stop_cache, [Cache]),
                    await_members([A, B], Cache)
            end,
    Leave(),
    fill(A, Cache),
    ok = roost(A, delete, [Cache, Loading]),
    Load = hold_load(A, Cache, Loading, []),
    roost_cluster_nodes:start_cache([C], Cache, ?OPTIONS),
    await_members(Peers, Cache),
    ok = roost(B, delete_many, [Cache, Moving]),
    Leave(),
    ?assertEqual({ok, old}, end_load(A, Load, {ok, old})),
    ?assertEqual(?KEYS -- Moving, found(B, Cache)).


a_new_node_brings_its_earlier_deletes([A, B, _] = Peers, Cache) ->
    fill(A, Cache),
    [Deleted | _] = keys(A, Cache),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?OPTIONS),
    ok = roost(New, delete, [Cache, Deleted]),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    ?assertEqual(?KEYS -- [Deleted], found(B, Cache)),
    roost_cluster_nodes:stop(New).


a_healed_split_leaves_nothing_stale([A, B, C] = Peers, Cache) ->
    fill(A, Cache),
    {OfA, OfC} = {key_of(A, Cache), key_of(C, Cache)},
    cut(C, [A, B]),
    await_members([A, B], Cache),
    await_members([C], Cache),
    ?assertEqual(?KEYS, lists:merge(found(A, Cache), found(C, Cache))),
    ok = roost(A, delete, [Cache, OfC]),
    ok = roost(C, put, [Cache, OfA, new]),
    connect(Peers),
    await_members(Peers, Cache),
    [ ?assertEqual(?KEYS -- [OfA, OfC], found(Peer, Cache)) || Peer <- Peers ].


a_frozen_owner_is_unavailable_and_then_catches_up([A, B, C] = Peers, Cache) ->
    fill(A, Cache),
    [Key, Deleted, Kept | _] = keys(C, Cache),
    OfB = key_of(B, Cache),
    freeze(C, bound_to(A, fun() -> try_frozen_owner(Cache, [Key, Deleted, Kept], OfB) end)),
    await_members(Peers, Cache),
    ?assertEqual(#{Kept => old}, roost(A, get_many, [Cache, [Deleted, Kept]])).


try_frozen_owner(Cache, [Key, Deleted, Kept], OfAnother) ->
    %% More than the connection's buffers take.
    Large = binary:copy(<<"v">>, 30000000),
    ?assertEqual({error, unavailable}, impatiently(fun() -> roost:put(Cache, Key, Large) end)),
    sys:get_state(relay(Cache)),
    ?assertEqual({error, unavailable}, roost:delete(Cache, Deleted)),
    ?assertEqual({error, unavailable}, roost:update(Cache, Deleted, 0, fun(N) -> N end)),
    ?assertEqual({error, unavailable}, roost:delete_many(Cache, [Deleted])),
    ?assertEqual({error, unavailable}, roost:delete_tag(Cache, t)),
    ?assertEqual(#{OfAnother => old}, roost:get_many(Cache, [Kept, OfAnother])),
    ?assertEqual({ok, loaded}, roost:fetch(Cache, Kept, returning({ok, loaded}))),
    ?assertEqual({error, {messages, []}},
                 {roost:lookup(Cache, Kept), process_info(self(), messages)}).
