%% Nodes that come and go, with `handoff'.
-module(roost_cluster_deploy_tests).

-export(['__struct__'/0]).

-include_lib("eunit/include/eunit.hrl").

-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [suite/2, on/2, bound_to/2, roost/3, kill/1, freeze/2, connect/1]).
-import(roost_cluster_nodes, [join/3, await/1, await_members/2, keys/2, owned/2, hold_walks/1]).
-import(roost_cluster_warm, [warm/2, found/2, gaps/2, synced/3]).

-define(MOVING,  [{cluster, partition}, {handoff, true}]).
-define(COPYING, [{cluster, invalidate}, {handoff, true}]).


partition_test_() ->
    suite(?MOVING,
          [fun entries_move_with_their_deadlines_and_tags/2,
           fun a_stopped_application_hands_over_too/2,
           fun a_changed_struct_is_left_out/2,
           fun a_receiver_that_dies_costs_entries_and_revives_none/2,
           fun a_frozen_receiver_holds_up_a_stop_only_for_a_while/2,
           fun a_newcomer_gives_the_cluster_nothing_of_its_own/2,
           fun delete_where_spares_the_entries_that_are_arriving/2,
           fun delete_where_misses_no_entry_on_its_way/2]).


invalidate_test_() ->
    suite(?COPYING,
          [fun a_newcomer_copies_the_best_that_fit/2, fun a_copy_brings_back_nothing_deleted/2]).


'__struct__'() -> #{'__struct__' => ?MODULE, name => nil}.


leave(Peer, Cache) ->
    ok = roost(Peer, stop_cache, [Cache]),
    roost_cluster_nodes:stop(Peer).


entries_move_with_their_deadlines_and_tags([A, B, C] = Peers, Cache) ->
    Put = fun(Key) -> roost:put(Cache, Key, Key, [{ttl, 600000}, {tags, [Key rem 2]}]) end,
    on(A, fun() -> lists:foreach(Put, ?KEYS) end),
    New = join(Peers, Cache, ?MOVING),
    ?assertEqual(on(New, fun() -> owned(Cache, ?KEYS) end), keys(New, Cache)),
    ok = roost(C, stop_cache, [Cache]),
    leave(New, Cache),
    ?assertEqual(?KEYS, lists:merge(keys(A, Cache), keys(B, Cache))),
    Left = on(A, fun() -> [ Ttl || Key <- ?KEYS, {ok, Ttl} <- [roost:ttl(Cache, Key)] ] end),
    ?assert(lists:min(Left) > 500000 andalso lists:max(Left) < 600000),
    ok = roost(B, delete_tag, [Cache, 0]),
    ?assertEqual(maps:from_list([ {Key, Key} || Key <- ?KEYS, Key rem 2 =:= 1 ]), found(A, Cache)).


a_stopped_application_hands_over_too([A | _] = Peers, Cache) ->
    New = join(Peers, Cache, ?MOVING),
    warm([A], Cache),
    ok = on(New, fun() -> application:stop(roost) end),
    roost_cluster_nodes:stop(New),
    ?assertEqual({600, 0}, {map_size(found(A, Cache)), gaps(A, Cache)}).


a_changed_struct_is_left_out([A | _] = Peers, Cache) ->
    Structs = #{0 => '__struct__'(), 1 => #{'__struct__' => ?MODULE, title => nil}},
    ok = roost(A, put_many, [Cache, [ {Key, [map_get(Key rem 2, Structs)]} || Key <- ?KEYS ]]),
    New = join(Peers, Cache, ?MOVING),
    Share = on(New, fun() -> owned(Cache, ?KEYS) end),
    ?assertEqual([ Key || Key <- Share, Key rem 2 =:= 0 ], keys(New, Cache)),
    leave(New, Cache).


%% The senders' walks are held, so that only the keys that are asked for move.
a_receiver_that_dies_costs_entries_and_revives_none([A | _] = Peers, Cache) ->
    warm([A], Cache),
    Holders = [ {Peer, on(Peer, fun() -> hold_walks(Cache) end)} || Peer <- Peers ],
    New = start_joining(Peers, Cache, ?MOVING),
    {Deleted, [Read | _]} = lists:split(50, on(New, fun() -> owned(Cache, ?KEYS) end)),
    ?assertEqual({ok, warm}, roost(A, lookup, [Cache, Read])),
    ok = roost(A, delete_many, [Cache, Deleted]),
    Stay = ?KEYS -- on(New, fun() -> owned(Cache, ?KEYS) end),
    kill(New),
    await(fun() -> length(roost(A, nodes, [Cache])) =:= 3 end),
    ?assertEqual(maps:from_keys(Stay, warm), found(A, Cache)),
    [ on(Peer, fun() -> exit(Holder, kill) end) || {Peer, Holder} <- Holders ],
    await_members(Peers, Cache),
    ?assertEqual(maps:from_keys(Stay, warm), found(A, Cache)).


start_joining(Peers, Cache, Options) ->
    New = roost_cluster_nodes:start(),
    connect([New | Peers]),
    roost_cluster_nodes:start_cache([New], Cache, Options),
    [ await(fun() -> length(roost(Peer, nodes, [Cache])) =:= 4 end) || Peer <- [New | Peers] ],
    New.


a_frozen_receiver_holds_up_a_stop_only_for_a_while([A, B, C], Cache) ->
    warm([A], Cache),
    Kept = keys(B, Cache),
    Stop = fun() -> roost_cluster_nodes:impatiently(fun() -> roost:stop_cache(Cache) end) end,
    ?assertEqual(ok, freeze(C, bound_to(A, Stop))),
    await_members([B, C], Cache),
    Found = found(B, Cache),
    ?assertEqual({[warm], []}, {lists:usort(maps:values(Found)), Kept -- maps:keys(Found)}).


a_newcomer_gives_the_cluster_nothing_of_its_own([A | _] = Peers, Cache) ->
    on(A, fun() -> [ roost:incr(Cache, Key, 100) || Key <- ?KEYS ] end),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?MOVING),
    on(New, fun() -> [ roost:incr(Cache, Key) || Key <- ?KEYS ] end),
    connect([New | Peers]),
    await_members([New | Peers], Cache),
    ?assertEqual(maps:from_keys(?KEYS, 100), found(New, Cache)),
    leave(New, Cache).


delete_where_misses_no_entry_on_its_way([A | _] = Peers, Cache) ->
    Many = lists:seq(1, 20000),
    ok = roost(A, put_many, [Cache, maps:from_keys(Many, old)]),
    New = start_joining(Peers, Cache, ?MOVING),
    ?assertEqual(19400, on(A, fun() -> roost:delete_where(Cache, fun(Key) -> Key > 600 end) end)),
    ?assertEqual(600, on(A, fun() -> map_size(roost:get_many(Cache, Many)) end)),
    leave(New, Cache).


a_newcomer_copies_the_best_that_fit([A | _] = Peers, _Cache) ->
    Cache = roost_cluster_nodes:start_cache(Peers, [{policy, lfu} | ?COPYING]),
    warm([A], Cache),
    Best = lists:seq(301, 350),
    [ roost(A, get_many, [Cache, Best]) || _ <- lists:seq(1, 5) ],
    Small = join(Peers, Cache, [{max_entries, 50} | ?COPYING]),
    ?assertEqual(Best, keys(Small, Cache)),
    leave(Small, Cache),
    Tight = join(Peers, Cache, [{max_bytes, 30000} | ?COPYING]),
    ?assertMatch(#{evictions := 0, entries := Count} when Count < 600,
                 roost(Tight, stats, [Cache])),
    ?assertEqual([], Best -- keys(Tight, Cache)),
    leave(Tight, Cache),
    [ roost(Peer, stop_cache, [Cache]) || Peer <- Peers ].


a_copy_brings_back_nothing_deleted([A, B, _] = Peers, Cache) ->
    Many = lists:seq(1, 20000),
    {ok, _} = on(A, fun() -> roost:fill(Cache, fun() -> {ok, maps:from_keys(Many, old)} end) end),
    New = roost_cluster_nodes:start(),
    roost_cluster_nodes:start_cache([New], Cache, ?COPYING),
    Delete = fun(Peer, Rest) ->
                     Keys = [ Key || Key <- Many, Key rem 3 =:= Rest ],
                     synced(Peer, Cache, fun() -> [ roost:delete(Cache, Key) || Key <- Keys ] end)
             end,
    connect([New | Peers]),
    roost_cluster_nodes:in_parallel([fun() -> Delete(B, 1) end, fun() -> Delete(New, 2) end]),
    await_members([New | Peers], Cache),
    await(fun() -> keys(New, Cache) =:= [ Key || Key <- Many, Key rem 3 =:= 0 ] end),
    leave(New, Cache).


%% DEPLOY_SESSIONS sets the size. bench/deploy.exs times the calls.
rolling_deploy_test_() ->
    Sessions = list_to_integer(os:getenv("DEPLOY_SESSIONS", "100000")),
    [{timeout, 240, fun() -> sessions_outlast_a_deploy(Sessions) end},
     {timeout, 120, fun a_deploy_loads_each_row_once_at_most/0}].


sessions_outlast_a_deploy(Sessions) ->
    ?assertMatch(#{lost := 0, revived := 0, miscounted := 0, failed := 0, calls := Calls}
                   when Calls > 1000,
                 roost_cluster_deploy:sessions(Sessions)).


a_deploy_loads_each_row_once_at_most() ->
    ?assertEqual(6000, roost_cluster_deploy:loads(1, [{handoff, false}])),
    ?assertEqual(2000, roost_cluster_deploy:loads(2, [{handoff, true}])),
    ?assertEqual(0, roost_cluster_deploy:loads(2, [{handoff, true}, {version, 1}])).


%% Another node's `delete_where' begins with this request, and may not yet know of the hand-off.
delete_where_spares_the_entries_that_are_arriving([A, B, C], Cache) ->
    Keys = lists:seq(1, 20000),
    ok = roost(A, put_many, [Cache, [ {Key, Key} || Key <- Keys ]]),
    Lister = on(A, fun() -> spawn(fun() -> list_loads(Cache) end) end),
    [ ok = roost(Peer, stop_cache, [Cache]) || Peer <- [B, C] ],
    on(A, fun() -> exit(Lister, kill) end),
    ?assertEqual(length(Keys), roost(A, size, [Cache])).


list_loads(Cache) ->
    {ok, _Page} = roost_cluster_remote:call(local, {Cache, partition}, {keys, loading}, infinity),
    list_loads(Cache).
