%% What holds in both modes.
-module(roost_cluster_tests).

-export([init/1, log/2]).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").

-import(roost_cluster_nodes, [on/2, name/1, await/1, await_members/2, in_parallel/1]).

-define(KEYS,   4).
-define(ROUNDS, 150).


cluster_test_() ->
    [ {atom_to_list(Mode),
       roost_cluster_nodes:suite([{cluster, Mode}],
                                 [fun nothing_older_than_a_synced_delete_is_served/2,
                                  fun nor_while_a_node_joins_and_leaves/2,
                                  fun nothing_stale_outlasts_flapping_connections/2,
                                  fun a_cache_rejoins_after_each_kind_of_restart/2,
                                  fun stopping_a_cache_disturbs_no_other/2,
                                  fun delete_where_reaches_every_node/2,
                                  fun nodes_in_different_modes_say_so/2,
                                  fun another_protocol_is_refused/2])}
      || Mode <- [invalidate, partition] ].


nothing_older_than_a_synced_delete_is_served([A | _] = Peers, Cache) ->
    {Write, Read} = database(A, Cache),
    race(workers(Peers, Write, Read)).


nor_while_a_node_joins_and_leaves([A, B, C], Cache) ->
    {Write, Read} = database(A, Cache),
    Options = [{cluster, on(C, fun() -> map_get(cluster, roost_nif:info(Cache)) end)}],
    Rejoin = fun(Key) ->
                     ok = roost:stop_cache(Cache),
                     {ok, _} = roost:start_cache(Cache, Options),
                     lists:foreach(Read, lists:duplicate(rand:uniform(8), Key))
             end,
    race([{C, Rejoin, ?ROUNDS} | workers([A, B], Write, Read)]).


%% A node holds the version of each key, and the latest version whose delete was synced. Gives a
%% step that changes a key, and one that checks it.
database(Peer, Cache) ->
    Home = name(Peer),
    on(Peer, fun() -> persistent_term:put(Cache, atomics:new(2 * ?KEYS, [])) end),
    AtHome = fun(Work) -> erpc:call(Home, fun() -> Work(persistent_term:get(Cache)) end) end,
    Write = fun(Key) ->
                    Version = AtHome(fun(Db) -> atomics:add_get(Db, Key, 1) end),
                    Result = case rand:uniform(10) of
                                 1 -> roost:clear(Cache);
                                 2 -> roost:delete_tag(Cache, Key);
                                 _ -> roost:delete(Cache, Key)
                             end,
                    ok = roost:sync(Cache),
                    Result =:= ok andalso AtHome(fun(Db) -> atomics:put(Db, ?KEYS + Key, Version) end)
            end,
    Read = fun(Key) ->
                   Floor = AtHome(fun(Db) -> atomics:get(Db, ?KEYS + Key) end),
                   Load = fun() -> {ok, AtHome(fun(Db) -> atomics:get(Db, Key) end), [{tags, [Key]}]} end,
                   ?assertMatch({ok, Version} when Version >= Floor, roost:fetch(Cache, Key, Load)),
                   ?assert(roost:get(Cache, Key, Floor) >= Floor)
           end,
    {Write, Read}.


workers(Peers, Write, Read) ->
    lists:append([ [{Peer, Write, ?ROUNDS} | lists:duplicate(3, {Peer, Read, 3 * ?ROUNDS})] || Peer <- Peers ]).


race(Workers) ->
    Repeat = fun(Seed, Step, Times) -> rand:seed(exsss, Seed), [ Step(rand:uniform(?KEYS)) || _ <- lists:seq(1, Times) ] end,
    in_parallel([ fun() -> on(Peer, fun() -> Repeat(Seed, Step, Times) end) end
                  || {Seed, {Peer, Step, Times}} <- lists:enumerate(Workers) ]).


%% Each round the second node deletes everything and the others load it, while a connection goes
%% and comes. A value is the round that its load began in.
nothing_stale_outlasts_flapping_connections([A, B, C] = Peers, Cache) ->
    Keys = lists:seq(1, 50),
    Fetch = fun(Round) -> roost:fetch_many(Cache, Keys, fun(Missing) -> {ok, maps:from_keys(Missing, Round)} end) end,
    Round = fun(N) ->
                    Flap = fun() -> roost_cluster_nodes:cut(B, lists:sublist([A, C], 1 + N rem 2)), roost_cluster_nodes:connect(Peers) end,
                    Work = fun(Peer, Call) -> fun() -> on(Peer, Call) end end,
                    Delete = Work(B, fun() -> [ roost:delete(Cache, Key) || Key <- Keys ] end),
                    in_parallel([Flap, Delete | [ Work(Peer, fun() -> Fetch(N) end) || Peer <- [A, C] ]]),
                    ok = on(B, fun() -> roost:sync(Cache) end),
                    await_members(Peers, Cache),
                    [ ?assertEqual({ok, maps:from_keys(Keys, N)}, on(Peer, fun() -> Fetch(N) end)) || Peer <- Peers ]
            end,
    lists:foreach(Round, lists:seq(1, 12)).


a_cache_rejoins_after_each_kind_of_restart([A, B, _] = Peers, Cache) ->
    Supervisor = on(A,
                    fun() ->
                            Child = roost:child_spec([{name, Cache}, {cluster, map_get(cluster, roost_nif:info(Cache))}]),
                            ok = roost:stop_cache(Cache),
                            {ok, Pid} = supervisor:start_link(?MODULE, Child),
                            unlink(Pid),
                            Pid
                    end),
    Restarts = [fun() -> [{_, Child, _, _}] = supervisor:which_children(Supervisor), exit(Child, kill) end,
                fun() -> exit(roost_cluster_nodes:relay(Cache), kill) end,
                fun() -> exit(whereis(?SCOPE), kill) end,
                fun() -> exit(whereis(roost_cluster_relays), kill) end,
                fun() -> exit(whereis(roost_cluster_sup), kill) end,
                fun() -> ok = application:stop(roost), ok = application:start(roost) end],
    Restart = fun(Kill) ->
                      await_members(Peers, Cache),
                      Keys = lists:seq(1, 30),
                      {ok, _} = on(A, fun() -> roost:fetch_many(Cache, Keys, fun(_) -> {ok, maps:from_keys(Keys, old)} end) end),
                      Old = on(A, fun() -> Relay = roost_cluster_nodes:relay(Cache), Kill(), Relay end),
                      await(fun() -> on(A, fun() -> New = roost_cluster_nodes:attempt(fun() -> roost_cluster_nodes:relay(Cache) end), is_pid(New) andalso New =/= Old end) end),
                      await_members(Peers, Cache),
                      ?assertEqual(0, on(A, fun() -> roost:size(Cache) end)),
                      ?assertEqual(ok, on(B, fun() -> ok = roost:delete_many(Cache, Keys), roost:sync(Cache) end))
              end,
    lists:foreach(Restart, Restarts),
    on(A, fun() -> gen_server:stop(Supervisor) end),
    await_members(tl(Peers), Cache).


delete_where_reaches_every_node([A, B, C], Cache) ->
    Keys = lists:seq(1, 100),
    {ok, _} = on(B, fun() -> roost:fetch_many(Cache, Keys, fun(_) -> {ok, maps:from_keys(Keys, 1)} end) end),
    Load = roost_cluster_nodes:hold_load(C, Cache, 200, []),
    ok = on(A, fun() -> true = is_integer(roost:delete_where(Cache, fun(Key) -> Key > 10 end)), roost:sync(Cache) end),
    {ok, old} = roost_cluster_nodes:end_load(C, Load, {ok, old}),
    ?assertEqual({10, error}, {map_size(on(B, fun() -> roost:get_many(Cache, Keys) end)), on(C, fun() -> roost:lookup(Cache, 200) end)}).


stopping_a_cache_disturbs_no_other([A | _], Cache) ->
    Processes = fun() -> sys:get_state(?SCOPE), {whereis(?SCOPE), roost_cluster_nodes:relay(Cache)} end,
    Cycle = fun(_) -> {ok, Other} = roost:start_cache(other, [{cluster, invalidate}]), roost:stop_cache(Other) end,
    Before = on(A, Processes),
    on(A, fun() -> lists:foreach(Cycle, lists:seq(1, 50)) end),
    ?assertEqual(Before, on(A, Processes)).


init(Child) ->
    {ok, {#{intensity => 5}, [Child]}}.


%% Gives the error that the node logs while `Cause' runs.
logged(Cause) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    ok = logger:set_handler_config(default, level, none),
    ok = logger:set_module_level(roost_cluster_watcher, error),
    Cause(),
    receive {logged, Text} -> logger:remove_handler(?MODULE), Text end.


log(#{msg := {Format, Args}}, #{config := Test}) ->
    Test ! {logged, lists:flatten(io_lib:format(Format, Args))}.


nodes_in_different_modes_say_so([A, B, C], Cache) ->
    {Odd, Usual} = {name(C), lists:sort([name(A), name(B)])},
    Mode = on(C, fun() -> map_get(cluster, roost_nif:info(Cache)) end),
    [Other] = [invalidate, partition] -- [Mode],
    Text = on(C, fun() -> logged(fun() -> roost:stop_cache(Cache), roost:start_cache(Cache, [{cluster, Other}]) end) end),
    Format = "Roost cache ~p has the cluster mode ~p on ~p but ~p on ~p, so the two ignore each other; "
             "give it the same mode on every node",
    ?assert(lists:member(Text, [ lists:flatten(io_lib:format(Format, [Cache, Other, Odd, Mode, Node])) || Node <- Usual ])),
    await_members([A, B], Cache),
    ?assertEqual({error, {incompatible, [Odd]}}, on(A, fun() -> roost:sync(Cache) end)),
    ?assertEqual({error, {incompatible, Usual}}, on(C, fun() -> roost:sync(Cache) end)).


another_protocol_is_refused([A, B, _] = Peers, Cache) ->
    Node = name(B),
    Mode = on(A, fun() -> map_get(cluster, roost_nif:info(Cache)) end),
    Join = fun() -> erpc:call(Node, fun() -> pg:join(?SCOPE, {Cache, Mode, ?PROTOCOL + 1}, whereis(roost_sup)) end) end,
    ?assertNotEqual(nomatch, string:find(on(A, fun() -> logged(Join) end), "run compatible versions of Roost")),
    ?assertEqual({error, incompatible}, on(A, fun() -> roost_cluster_remote:serve(?PROTOCOL + 1, Cache, Mode, unknown) end)),
    await_members(Peers, Cache).


%% Nodes of different OTP releases and Roost versions must place keys alike.
placement_is_fixed_test() ->
    Ring = [ {Node, erlang:phash2(Node, 1 bsl 32)} || Node <- [a@host, b@host, c@host] ],
    Keys = [0, 1, 2, 3, -1, 1.5, atom, <<"user:1">>, {user, 7}, "text", #{a => 1, b => 2}, 1 bsl 100],
    ?assertEqual([b@host, b@host, a@host, b@host, b@host, c@host, c@host, b@host, c@host, a@host, a@host, b@host],
                 [ roost_cluster_view:owner(#view{ring = Ring, self = none}, Key) || Key <- Keys ]).


a_clustered_cache_needs_a_name_test() ->
    ?assertEqual(<<"cluster partition needs a name for the nodes to find each other by; use start_cache in place of new">>,
                 misuse(fun() -> roost:new([{cluster, partition}]) end)).


a_cache_outside_a_cluster_is_alone_test() ->
    Cache = roost:new(),
    ?assertEqual({[node()], ok}, {roost:nodes(Cache), roost:sync(Cache)}),
    ?assertError(badarg, roost:sync(no_such_cache)).


a_clustered_write_needs_the_application_test_() ->
    Test = fun() ->
                   Peer = roost_cluster_nodes:start([]),
                   Write = fun() ->
                                   {ok, _} = roost:start_cache(early, [{cluster, invalidate}]),
                                   {misuse(fun() -> roost:put(early, k, 1) end), roost:size(early)}
                           end,
                   ?assertMatch({<<"the roost application is not started", _/binary>>, 0}, on(Peer, Write)),
                   roost_cluster_nodes:stop(Peer)
           end,
    {timeout, 60, Test}.


misuse(Call) ->
    try Call() of
        Result -> {returned, Result}
    catch
        error:badarg:Stacktrace -> map_get(general, roost_error:format_error(badarg, Stacktrace))
    end.
