%% A task, a migration or a console with `{role, client}'.
-module(roost_cluster_client_tests).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").
-include("roost_cluster_warm.hrl").

-import(roost_cluster_nodes, [split_suite/2, impatiently/1, terabytes/0, returning/1, on/2]).
-import(roost_cluster_nodes, [bound_to/2, roost/3, name/1, kill/1, freeze/2, connect/1, await/1]).
-import(roost_cluster_nodes, [await_members/2, key_of/2, hold_load/4]).
-import(roost_cluster_warm, [warm/2, found/2, synced/3, assert_warm/3, options/2]).


invalidate_test_() ->
    split_suite(?INVALIDATE, [fun it_holds_nothing_and_its_writes_only_remove/2 | in_both_modes()]).


partition_test_() ->
    split_suite(?PARTITION,
                [fun every_call_goes_to_the_owner/2,
                 fun a_waiter_takes_over_from_a_killed_client/2 | in_both_modes()]).


handoff_test_() ->
    split_suite([{handoff, true} | ?PARTITION], [fun restarts_of_members_cost_it_no_count/2]).


in_both_modes() ->
    [fun a_member_that_stops_raises_nothing_in_it/2,
     fun one_link_is_enough_and_its_end_costs_nothing/2,
     fun a_suspended_one_fails_no_sync/2,
     fun without_a_member_its_writes_fail/2].


start_client([Member | _] = Members, Cache) ->
    Client = roost_cluster_nodes:start(),
    connect([Client | Members]),
    roost_cluster_nodes:start_cache([Client], Cache, [{role, client} | options(Member, Cache)]),
    Client.


one_link_is_enough_and_its_end_costs_nothing([A | _] = Peers, Cache) ->
    warm(Peers, Cache),
    Client = start_client([A], Cache),
    Names = lists:sort([ name(Peer) || Peer <- [Client | Peers] ]),
    ?assertEqual(Names, roost(Client, nodes, [Cache])),
    ?assertEqual(ok, roost(Client, delete, [Cache, 1])),
    assert_warm(Peers, Cache, [1]),
    IsLast = fun(Key) -> Key =:= 600 end,
    ?assertEqual(1, roost(Client, delete_where, [Cache, IsLast])),
    ?assertEqual(ok, roost(Client, sync, [Cache])),
    kill(Client),
    await(fun() -> length(on(A, fun erlang:nodes/0)) =:= 2 end),
    await_members(Peers, Cache),
    assert_warm(Peers, Cache, [1, 600]).


a_suspended_one_fails_no_sync([A | _] = Peers, Cache) ->
    Client = start_client(Peers, Cache),
    IsKnown = fun() -> (roost_cluster_view:of_cache(Cache))#view.clients =/= [] end,
    [ await(bound_to(Peer, IsKnown)) || Peer <- Peers ],
    warm(Peers, Cache),
    freeze(Client, fun() -> synced(A, Cache, fun() -> roost:delete(Cache, 1) end) end),
    assert_warm(Peers, Cache, [1]),
    roost_cluster_nodes:stop(Client).


without_a_member_its_writes_fail([A | _] = Peers, Cache) ->
    warm(Peers, Cache),
    Client = start_client([A], Cache),
    ok = roost(Client, delete, [Cache, 1]),
    Calls = fun() ->
                    {roost:delete(Cache, 2),
                     roost:lookup(Cache, 3),
                     roost:fetch(Cache, 3, returning({ok, own}))}
            end,
    Expected = {{error, unavailable}, error, {ok, own}},
    ?assertEqual(Expected, freeze(A, bound_to(Client, fun() -> impatiently(Calls) end))),
    roost_cluster_nodes:cut(Client, [A]),
    ?assertEqual(Expected, on(Client, Calls)),
    await_members(Peers, Cache),
    assert_warm(Peers, Cache, [1]),
    roost_cluster_nodes:stop(Client).


it_holds_nothing_and_its_writes_only_remove([A | _] = Peers, Cache) ->
    warm(Peers, Cache),
    Client = start_client([A], Cache),
    Calls = fun() ->
                    ?assertEqual({ok, own}, roost:fetch(Cache, 1, returning({ok, own}))),
                    ?assertEqual(ok, roost:put_many(Cache, #{2 => new, 3 => new})),
                    ?assertEqual({ok, 1}, roost:update(Cache, 4, 1, fun abs/1)),
                    ?assertEqual(ok, roost:defer(fun() -> roost:delete(Cache, 5) end)),
                    ?assertEqual(ok, roost:delete(Cache, terabytes())),
                    ?assertEqual({error, 0}, {roost:lookup(Cache, 2), roost:size(Cache)})
            end,
    on(Client, Calls),
    assert_warm(Peers, Cache, [2, 3, 4, 5]),
    ?assertEqual(ok, roost(Client, clear, [Cache])),
    assert_warm(Peers, Cache, ?KEYS),
    roost_cluster_nodes:stop(Client).


every_call_goes_to_the_owner([A, B, _], Cache) ->
    Client = start_client([A], Cache),
    Key = key_of(B, Cache),
    on(Client, fun() -> try_every_call(Cache, Key) end),
    ?assertEqual({ok, loaded}, roost(B, lookup, [Cache, Key])),
    roost_cluster_nodes:stop(Client).


try_every_call(Cache, Key) ->
    Caller = self(),
    ?assertEqual(ok, roost:put(Cache, Key, 1, [{tags, [t]}])),
    ?assertEqual({ok, 3}, roost:incr(Cache, Key, 2)),
    ?assertEqual({ok, Caller}, roost:update(Cache, Key, 0, fun(3) -> self() end)),
    ?assertEqual(#{Key => Caller}, roost:get_many(Cache, [Key, other])),
    ?assertEqual({ok, error}, {roost:delete_tag(Cache, t), roost:lookup(Cache, Key)}),
    ?assertEqual({error, too_large}, roost:put(Cache, Key, terabytes())),
    ?assertError(own, roost:fetch(Cache, Key, fun() -> error(own) end)),
    {ok, Huge} = roost:fetch(Cache, Key, fun() -> {ok, terabytes()} end),
    ?assertEqual({true, error}, {is_list(Huge), roost:lookup(Cache, Key)}),
    LoadMany = fun([a]) -> {ok, #{a => self()}} end,
    ?assertEqual({ok, #{a => Caller}}, roost:fetch_many(Cache, [a], LoadMany)),
    ?assertEqual({ok, loaded}, roost:fetch(Cache, Key, returning({ok, loaded}))),
    ?assertEqual({0, {messages, []}}, {roost:size(Cache), process_info(self(), messages)}).


a_waiter_takes_over_from_a_killed_client([A, B, _], Cache) ->
    Client = start_client([A], Cache),
    Key = key_of(B, Cache),
    hold_load(Client, Cache, Key, []),
    Kill = fun() ->
                   roost_cluster_nodes:await_waiters(B, 1),
                   kill(Client)
           end,
    Fetch = fun() -> roost(B, fetch, [Cache, Key, returning({ok, second})]) end,
    ?assertEqual([ok, {ok, second}], roost_cluster_nodes:in_parallel([Kill, Fetch])),
    ?assertEqual(#{Key => second}, found(A, Cache)).


restarts_of_members_cost_it_no_count([A | _] = Peers, Cache) ->
    Client = start_client(Peers, Cache),
    Options = [{handoff, true} | ?PARTITION],
    Count = fun() -> [ roost:incr(Cache, Key) || Key <- [1, 2, 3, 4, 5, 6] ] end,
    Counter = on(Client, fun() -> spawn(fun() -> repeat(Count, []) end) end),
    Restart = fun(Peer) ->
                      ok = roost(Peer, stop_cache, [Cache]),
                      roost_cluster_nodes:start_cache([Peer], Cache, Options),
                      await_members(Peers, Cache)
              end,
    [ Restart(Peer) || _Round <- lists:seq(1, 30), Peer <- Peers ],
    Results = lists:append(on(Client, fun() -> results(Counter) end)),
    Acknowledged = length([ ok || {ok, _} <- Results ]),
    ?assertEqual(Acknowledged, lists:sum(maps:values(found(A, Cache)))),
    roost_cluster_nodes:stop(Client).


repeat(Call, Results) ->
    receive
        {stop, From} -> From ! {results, Results}
    after
        0 ->
            repeat(Call, [Call() | Results])
    end.


results(Repeater) ->
    Repeater ! {stop, self()},
    receive
        {results, Results} -> Results
    end.


a_member_that_stops_raises_nothing_in_it([A, B, C] = Peers, Cache) ->
    warm(Peers, Cache),
    Client = start_client([A], Cache),
    ok = roost(Client, delete, [Cache, 1]),
    connect([Client, B]),
    Member = name(A),
    StopAndPick = fun(Key) ->
                          _ = rpc:call(Member, roost, stop_cache, [Cache]),
                          Key =:= 2
                  end,
    ?assert(is_integer(roost(Client, delete_where, [Cache, StopAndPick]))),
    ?assertEqual([error, error], [ roost(Peer, lookup, [Cache, 2]) || Peer <- [B, C] ]),
    roost_cluster_nodes:stop(Client).
