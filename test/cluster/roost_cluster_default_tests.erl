%% Clusters with nothing set but the mode.
-module(roost_cluster_default_tests).

-export([log/2]).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, on/2, bound_to/2, roost/3, name/1, freeze/2, connect/1]).
-import(roost_cluster_nodes, [start_cache/2, start_cache/3, await/1, await_members/2, keys/2]).

-define(PARTITION,  [{cluster, partition}]).
-define(INVALIDATE, [{cluster, invalidate}]).

-define(SESSIONS, lists:seq(1, 12000)).


partition_test_() ->
    suite(?PARTITION,
          [fun a_join_and_a_stop_lose_no_session/2,
           fun a_lock_holds_across_nodes/2,
           fun a_hidden_node_and_a_disabled_cache_send_their_removals/2,
           fun a_start_waits_for_a_node_that_connects_late/2,
           fun a_frozen_bystander_costs_a_join_nothing/2,
           fun a_frozen_node_keeps_its_share_while_another_stops/2,
           fun a_script_hands_back_its_share/2]).


invalidate_test_() ->
    suite(?INVALIDATE,
          [fun a_lock_holds_across_nodes/2,
           fun a_lock_times_out_and_dies_with_its_holder/2,
           fun calls_that_need_one_answer_raise/2,
           fun a_hidden_node_and_a_disabled_cache_send_their_removals/2,
           fun the_delete_of_a_script_arrives/2,
           fun a_newcomer_lists_the_others_once_it_has_its_copy/2,
           fun a_copy_ranks_few_entries/2,
           fun a_sync_that_fails_elsewhere_is_not_confirmed/2]).


alone_test_() ->
    {setup,
     fun() -> roost_cluster_nodes:start([roost]) end,
     fun roost_cluster_nodes:stop/1,
     fun(Peer) ->
             [?_test(a_client_without_members_says_so(Peer)),
              ?_test(partition_needs_handoff(Peer)),
              ?_test(a_member_that_has_met_nobody_refuses_a_late_request(Peer))]
     end}.


many_caches_test_() ->
    {timeout, 120, fun a_frozen_peer_is_waited_for_once/0}.


log(Event, #{config := Test}) ->
    Test ! {logged, unicode:characters_to_binary(logger_formatter:format(Event, #{}))}.


with_new_node(Peers, Flags, Test) ->
    New = roost_cluster_nodes:start([roost], Flags),
    try
        roost_cluster_nodes:distribute(New),
        [ true = on(New, fun() -> net_kernel:connect_node(Node) end) || Node <- Peers ],
        Test(New)
    after
        roost_cluster_nodes:stop(New)
    end.


names(Peers) -> lists:map(fun roost_cluster_nodes:name/1, Peers).


sign_in(Peer, Cache) ->
    ok = roost(Peer, put_many, [Cache, maps:from_keys(?SESSIONS, session)]).


found(Peer, Cache, Keys) ->
    on(Peer, fun() -> map_size(roost:get_many(Cache, Keys)) end).


a_join_and_a_stop_lose_no_session([A, _B, C] = Peers, Cache) ->
    sign_in(A, Cache),
    New = roost_cluster_nodes:join(Peers, Cache, ?PARTITION),
    ok = roost(C, stop_cache, [Cache]),
    ?assertEqual(12000, found(New, Cache, ?SESSIONS)),
    roost_cluster_nodes:stop(New).


a_lock_holds_across_nodes([A | _] = Peers, Cache) ->
    Keeper = name(A),
    Counter = on(A, fun() -> persistent_term:put(Cache, atomics:new(1, [])) end),
    Read = fun() -> atomics:get(persistent_term:get(Cache), 1) end,
    Write = fun(Count) -> atomics:put(persistent_term:get(Cache), 1, Count) end,
    Add = fun() -> erpc:call(Keeper, erlang, apply, [Write, [erpc:call(Keeper, Read) + 1]]) end,
    Again = fun() -> {ok, ok} = roost:with_lock(Cache, key, Add) end,
    Work = fun() ->
                   [ {ok, _} = roost:with_lock(Cache, key, Again, [{timeout, infinity}])
                     || _ <- lists:seq(1, 50) ]
           end,
    roost_cluster_nodes:in_parallel([ bound_to(Peer, Work) || Peer <- Peers ++ Peers ]),
    ?assertEqual({ok, 300}, {Counter, on(A, Read)}).


a_lock_times_out_and_dies_with_its_holder([A, B, C], Cache) ->
    Try = fun(Timeout) -> roost(B, with_lock, [Cache, key, fun node/0, [{timeout, Timeout}]]) end,
    Holder = on(A,
                fun() ->
                        Test = self(),
                        Hold = fun() -> timer:sleep(map_get(held, Test ! #{held => infinity})) end,
                        Pid = spawn(fun() -> roost:with_lock(Cache, key, Hold) end),
                        receive #{held := _} -> Pid end
                end),
    ?assertEqual({error, timeout}, Try(20)),
    on(A, fun() -> exit(Holder, kill) end),
    ?assertEqual({ok, name(B)}, Try(infinity)),
    ?assertEqual({error, timeout}, freeze(C, fun() -> Try(20) end)),
    ?assertEqual({ok, name(B)}, Try(infinity)).


calls_that_need_one_answer_raise([A | _], Cache) ->
    ok = roost(A, put, [Cache, key, 1]),
    [ ?assertMatch({match, _},
                   re:run(refusal(A, Call, [Cache | Args]),
                          [atom_to_list(Call), " can't be used under .*use .*partition"]))
      || {Call, Args} <- [{incr, [key]}, {put_new, [key, 2]}, {take, [key]}] ],
    ?assertEqual(1, roost(A, get, [Cache, key])).


refusal(Peer, Function, Args) ->
    on(Peer, fun() -> refusal(fun() -> apply(roost, Function, Args) end) end).


refusal(Call) ->
    try Call() of
        Result -> error({not_refused, Result})
    catch
        error:Reason:Stacktrace -> erl_error:format_exception(error, Reason, Stacktrace)
    end.


a_hidden_node_and_a_disabled_cache_send_their_removals([A | _] = Peers, Cache) ->
    Cluster = {cluster, roost_cluster_nodes:mode(A, Cache)},
    Delete = fun(New, Options) ->
                     ok = roost(A, put, [Cache, key, old]),
                     start_cache([New], Cache, [Cluster | Options]),
                     ?assertEqual(ok, roost(New, delete, [Cache, key])),
                     ?assertEqual(error, roost(A, lookup, [Cache, key]))
             end,
    with_new_node(names(Peers), ["-hidden"], fun(New) -> Delete(New, []) end),
    with_new_node(names(Peers),
                  [],
                  fun(New) ->
                          Delete(New, [{enabled, false}]),
                          ok = roost(A, put, [Cache, key, old]),
                          ?assertEqual(error, roost(New, lookup, [Cache, key]))
                  end).


a_client_without_members_says_so(Peer) ->
    Path = "client-" ++ os:getpid() ++ ".roost",
    Use = fun() ->
                  logger:set_primary_config(level, warning),
                  logger:remove_handler(default),
                  logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
                  {ok, _} = roost:start_cache(client, [{role, client} | ?PARTITION]),
                  {ok, _} = roost:start_cache(off, [{enabled, false} | ?PARTITION]),
                  Local = roost:new(),
                  ok = roost:put(Local, key, 1),
                  {ok, 1} = roost:save(Local, Path),
                  Results = [roost:delete(off, key),
                             roost:delete(client, key),
                             roost:restore(client, Path)],
                  ok = file:delete(Path),
                  receive {logged, Line} -> {Results, Line} end
          end,
    {Results, Line} = on(Peer, Use),
    ?assertEqual([ok, {error, unavailable}, {error, unavailable}], Results),
    ?assertMatch({match, _}, re:run(Line, "client: a call reached no member.*not distributed")).


a_member_that_has_met_nobody_refuses_a_late_request(Peer) ->
    start_cache([Peer], restarted, ?PARTITION),
    Run = {run, [{incr, key, 1, roost_options:amend([])}], 1 bsl 58, local},
    Ask = fun() -> roost_cluster_remote:call(local, {restarted, partition}, Run, infinity) end,
    ?assertEqual({ok, [moved]}, on(Peer, Ask)).


partition_needs_handoff(Peer) ->
    Refusal = refusal(Peer, start_cache, [never, [{handoff, false} | ?PARTITION]]),
    ?assertMatch({match, _}, re:run(Refusal, "handoff false contradicts")).


%% The node connects once its start is seen to wait.
a_start_waits_for_a_node_that_connects_late([A | _] = Peers, Cache) ->
    sign_in(A, Cache),
    Nodes = names(Peers),
    Discover = fun() ->
                       receive _Call -> lists:map(fun net_kernel:connect_node/1, Nodes) end
               end,
    Start = fun() ->
                    Wait = {roost_cluster_silence, await_first_node, 1},
                    code:ensure_loaded(roost_cluster_silence),
                    erlang:trace_pattern(Wait, true, [local]),
                    erlang:trace(self(), true, [call, {tracer, spawn(Discover)}]),
                    {ok, _} = roost:start_cache(Cache, ?PARTITION),
                    map_size(roost:get_many(Cache, lists:seq(1, 100)))
            end,
    with_new_node([], [], fun(New) -> ?assertEqual(100, on(New, Start)) end).


a_frozen_bystander_costs_a_join_nothing([A, B, C] = Peers, Cache) ->
    sign_in(A, Cache),
    Frozen = keys(C, Cache),
    Healthy = ?SESSIONS -- Frozen,
    Join = fun(New) ->
                   start_cache([New], Cache, ?PARTITION),
                   Share = on(New, fun() -> roost_cluster_nodes:owned(Cache, ?SESSIONS) end),
                   await(fun() -> keys(New, Cache) =:= Share -- Frozen end),
                   ?assertEqual(length(Healthy), found(B, Cache, Healthy)),
                   [Held | _] = Share -- Healthy,
                   ?assertEqual({error, unavailable}, roost(New, incr, [Cache, Held]))
           end,
    with_new_node(names(Peers),
                  [],
                  fun(New) ->
                          freeze(C, fun() -> Join(New) end),
                          await_members([New | Peers], Cache),
                          ?assertEqual(12000, found(A, Cache, ?SESSIONS))
                  end).


a_frozen_node_keeps_its_share_while_another_stops([A, _B, C] = Peers, Cache) ->
    New = roost_cluster_nodes:join(Peers, Cache, ?PARTITION),
    sign_in(A, Cache),
    Leaving = keys(New, Cache),
    Stop = fun() ->
                   Leave = fun() -> roost:stop_cache(Cache) end,
                   logger:set_primary_config(level, warning),
                   logger:remove_handler(default),
                   logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
                   application:set_env(roost, cluster_timeout, 1000),
                   ok = Leave(),
                   await_loss()
           end,
    Lost = freeze(C,
                  fun() ->
                          Count = on(New, Stop),
                          roost_cluster_nodes:kill(New),
                          Count
                  end),
    roost_cluster_nodes:connect(Peers),
    await_members(Peers, Cache),
    ?assertEqual(12000 - length(Leaving), found(A, Cache, ?SESSIONS -- Leaving)),
    ?assert(Lost < length(Leaving) div 2),
    %% A batch that was on its way may have ended with its sender.
    ?assert(found(A, Cache, Leaving) >= length(Leaving) - Lost - 256).


await_loss() ->
    receive
        {logged, Line} ->
            case re:run(Line, "lost (\\d+) entries", [{capture, [1], binary}]) of
                {match, [Count]} -> binary_to_integer(Count);
                nomatch -> await_loss()
            end
    end.


%% What Elixir does at the end of a script.
end_script(Peer) ->
    ok = on(Peer, fun() -> roost_cluster_sup:before_halt(0) end),
    roost_cluster_nodes:kill(Peer).


the_delete_of_a_script_arrives([A | _] = Peers, Cache) ->
    ok = roost(A, put_many, [Cache, #{key => old, other => kept}]),
    Script = fun(New) ->
                     start_cache([New], Cache, ?INVALIDATE),
                     ?assertEqual(4, length(roost(New, nodes, [Cache]))),
                     ok = roost(New, delete, [Cache, key]),
                     end_script(New)
             end,
    with_new_node(names(Peers), [], Script),
    await_members(Peers, Cache),
    ?assertEqual([other], keys(A, Cache)).


a_script_hands_back_its_share([A | _] = Peers, Cache) ->
    sign_in(A, Cache),
    end_script(roost_cluster_nodes:join(Peers, Cache, ?PARTITION)),
    await_members(Peers, Cache),
    ?assertEqual(12000, found(A, Cache, ?SESSIONS)).


%% The new node is so slow that its copy takes longer than a silent one may.
a_newcomer_lists_the_others_once_it_has_its_copy([A | _] = Peers, Cache) ->
    sign_in(A, Cache),
    Start = fun() ->
                    Store = {roost_cluster_entries, store, 5},
                    code:ensure_loaded(roost_cluster_entries),
                    erlang:trace_pattern(Store, true, []),
                    erlang:trace(new, true, [call, arity, {tracer, spawn(fun age_relay/0)}]),
                    {ok, _} = roost:start_cache(Cache, ?INVALIDATE),
                    await(fun() -> length(roost:nodes(Cache)) > 1 end),
                    roost:size(Cache)
            end,
    with_new_node(names(Peers), [], fun(New) -> ?assertEqual(12000, on(New, Start)) end).


age_relay() ->
    receive
        {trace, Relay, call, _Store} ->
            Skip = fun(State) -> roost_cluster_runner:skip(200, element(2, State)) end,
            sys:replace_state(Relay, fun(State) -> setelement(2, State, Skip(State)) end),
            age_relay()
    end.


a_copy_ranks_few_entries([A | _] = Peers, Cache) ->
    sign_in(A, Cache),
    Keep = fun() ->
                   receive {trace, _, call, {_, _, [_, N]}} -> persistent_term:put(Cache, N) end
           end,
    Watch = fun() ->
                    erlang:trace_pattern({roost_nif, top, 2}, true, []),
                    erlang:trace(new, true, [call, {tracer, spawn(Keep)}])
            end,
    on(A, Watch),
    New = roost_cluster_nodes:join(Peers, Cache, ?INVALIDATE),
    ?assertEqual(?SESSIONS, keys(New, Cache)),
    ?assertEqual(10000, on(A, fun() -> persistent_term:get(Cache) end)),
    roost_cluster_nodes:stop(New).


%% Under `partition' each member is asked to confirm for the others.
a_sync_that_fails_elsewhere_is_not_confirmed([A, B, _C], _Cache) ->
    Cache = start_cache([A, B], ?PARTITION),
    {ok, _, Broken} = compile:forms([{attribute, 1, module, roost_cluster_sync}]),
    on(B, fun() -> {module, _} = code:load_binary(roost_cluster_sync, "broken", Broken) end),
    Result = roost(A, sync, [Cache]),
    on(B, fun() -> {code:purge(roost_cluster_sync), code:load_file(roost_cluster_sync)} end),
    ?assertEqual({error, {unconfirmed, [name(B)]}}, Result),
    [ roost(Peer, stop_cache, [Cache]) || Peer <- [A, B] ].


%% Each wait for the frozen node asks it a question, unless one is open.
a_frozen_peer_is_waited_for_once() ->
    [A, B, New] = Peers = [ roost_cluster_nodes:start() || _ <- [1, 2, 3] ],
    connect(Peers),
    Caches = [ start_cache([A, B], ?PARTITION) || _ <- lists:seq(1, 20) ],
    Frozen = name(B),
    Deadline = bound_to(New, fun() -> roost_cluster_silence:deadline(Frozen, 0) end),
    Deploy = fun() ->
                     First = Deadline(),
                     [ start_cache([New], Cache, ?PARTITION) || Cache <- Caches ],
                     on(New, fun() -> application:set_env(roost, cluster_timeout, 500) end),
                     [ ok = roost(New, stop_cache, [Cache]) || Cache <- Caches ],
                     ?assertEqual(First, Deadline())
             end,
    try
        freeze(B, Deploy)
    after
        lists:foreach(fun roost_cluster_nodes:kill/1, Peers)
    end.
