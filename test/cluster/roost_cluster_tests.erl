%% What holds in both modes.
-module(roost_cluster_tests).

-export([init/1, log/2]).

-include_lib("eunit/include/eunit.hrl").

-include("../../src/cluster/roost_cluster.hrl").

-import(roost_cluster_nodes, [suite/2, in_parallel/1, attempt/1, on/2, bound_to/2, roost/3]).
-import(roost_cluster_nodes, [name/1, connect/1, cut/2, await/1, await_members/2, mode/2]).
-import(roost_cluster_nodes, [relay/1, hold_load/4, end_load/3]).

-define(KEYS,   4).
-define(ROUNDS, 150).


cluster_test_() ->
    [ {atom_to_list(Mode),
       suite([{cluster, Mode}],
             [fun nothing_older_than_a_synced_delete_is_served/2,
              fun nor_while_a_node_joins_and_leaves/2,
              fun a_cache_rejoins_after_each_kind_of_restart/2,
              fun stopping_a_cache_disturbs_no_other/2,
              fun delete_where_reaches_every_node/2,
              fun nodes_in_different_modes_say_so/2,
              fun another_protocol_is_refused/2])}
      || Mode <- [invalidate, partition] ].


split_test_() ->
    Tests = [fun nothing_stale_outlasts_flapping_connections/2],
    [ roost_cluster_nodes:split_suite([{cluster, Mode}], Tests)
      || Mode <- [invalidate, partition] ].


nothing_older_than_a_synced_delete_is_served([A | _] = Peers, Cache) ->
    {Write, Read} = database(A, Cache),
    race(workers(Peers, Write, Read)).


nor_while_a_node_joins_and_leaves([A, B, C], Cache) ->
    {Write, Read} = database(A, Cache),
    Options = [{cluster, mode(C, Cache)}],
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
    {fun(Key) -> write(Home, Cache, Key) end, fun(Key) -> read(Home, Cache, Key) end}.


%% Calls a function of `atomics' on the database.
at_home(Home, Cache, Function, Args) ->
    erpc:call(Home, fun() -> apply(atomics, Function, [persistent_term:get(Cache) | Args]) end).


write(Home, Cache, Key) ->
    Version = at_home(Home, Cache, add_get, [Key, 1]),
    Result = case rand:uniform(10) of
                 1 -> roost:clear(Cache);
                 2 -> roost:delete_tag(Cache, Key);
                 _ -> roost:delete(Cache, Key)
             end,
    ok = roost:sync(Cache),
    case Result of
        ok -> at_home(Home, Cache, put, [?KEYS + Key, Version]);
        _ -> ok
    end.


read(Home, Cache, Key) ->
    Floor = at_home(Home, Cache, get, [?KEYS + Key]),
    Load = fun() -> {ok, at_home(Home, Cache, get, [Key]), [{tags, [Key]}]} end,
    ?assertMatch({ok, Version} when Version >= Floor, roost:fetch(Cache, Key, Load)),
    ?assert(roost:get(Cache, Key, Floor) >= Floor).


workers(Peers, Write, Read) ->
    lists:append([ [{Peer, Write, ?ROUNDS} | lists:duplicate(3, {Peer, Read, 3 * ?ROUNDS})]
                   || Peer <- Peers ]).


race(Workers) ->
    in_parallel([ bound_to(Peer, fun() -> repeat(Seed, Step, Times) end)
                  || {Seed, {Peer, Step, Times}} <- lists:enumerate(Workers) ]).


repeat(Seed, Step, Times) ->
    rand:seed(exsss, Seed),
    [ Step(rand:uniform(?KEYS)) || _ <- lists:seq(1, Times) ].


%% Each round the second node deletes everything and the others load it, while a connection goes
%% and comes. A value is the round that its load began in.
nothing_stale_outlasts_flapping_connections(Peers, Cache) ->
    [ flap(Peers, Cache, Round) || Round <- lists:seq(1, 12) ].


flap([A, B, C] = Peers, Cache, Round) ->
    Keys = lists:seq(1, 50),
    Load = fun(Missing) -> {ok, maps:from_keys(Missing, Round)} end,
    Fetch = fun() -> roost:fetch_many(Cache, Keys, Load) end,
    Delete = fun() -> [ roost:delete(Cache, Key) || Key <- Keys ] end,
    Flap = fun() ->
                   cut(B, lists:sublist([A, C], 1 + Round rem 2)),
                   connect(Peers)
           end,
    in_parallel([Flap, bound_to(B, Delete), bound_to(A, Fetch), bound_to(C, Fetch)]),
    ok = roost(B, sync, [Cache]),
    await_members(Peers, Cache),
    [ ?assertEqual({ok, maps:from_keys(Keys, Round)}, on(Peer, Fetch)) || Peer <- Peers ].


a_cache_rejoins_after_each_kind_of_restart([A, _, _] = Peers, Cache) ->
    Supervisor = on(A, fun() -> supervise(Cache) end),
    Restarts = [fun() ->
                        [{_, Child, _, _}] = supervisor:which_children(Supervisor),
                        exit(Child, kill)
                end,
                fun() -> exit(relay(Cache), kill) end,
                fun() -> exit(whereis(?SCOPE), kill) end,
                fun() -> exit(whereis(roost_cluster_relays), kill) end,
                fun() -> exit(whereis(roost_cluster_sup), kill) end,
                fun() ->
                        ok = application:stop(roost),
                        ok = application:start(roost)
                end],
    [ assert_rejoins(Peers, Cache, Restart) || Restart <- Restarts ],
    on(A, fun() -> gen_server:stop(Supervisor) end),
    await_members(tl(Peers), Cache).


%% Starts the cache again under a supervisor.
supervise(Cache) ->
    Child = roost:child_spec([{name, Cache}, {cluster, map_get(cluster, roost_nif:info(Cache))}]),
    ok = roost:stop_cache(Cache),
    {ok, Pid} = supervisor:start_link(?MODULE, Child),
    unlink(Pid),
    Pid.


assert_rejoins([A, B, _] = Peers, Cache, Restart) ->
    await_members(Peers, Cache),
    Keys = lists:seq(1, 30),
    {ok, _} = roost(A, fetch_many, [Cache, Keys, fun(_) -> {ok, maps:from_keys(Keys, old)} end]),
    Old = on(A,
             fun() ->
                     Relay = relay(Cache),
                     Restart(),
                     Relay
             end),
    await(bound_to(A, fun() -> has_new_relay(Cache, Old) end)),
    await_members(Peers, Cache),
    Delete = fun() ->
                     ok = roost:delete_many(Cache, Keys),
                     roost:sync(Cache)
             end,
    ?assertEqual(ok, on(B, Delete)),
    ?assertEqual(0, roost(A, size, [Cache])).


has_new_relay(Cache, Old) ->
    New = attempt(fun() -> relay(Cache) end),
    is_pid(New) andalso New =/= Old.


delete_where_reaches_every_node([A, B, C], Cache) ->
    Keys = lists:seq(1, 100),
    {ok, _} = roost(B, fetch_many, [Cache, Keys, fun(_) -> {ok, maps:from_keys(Keys, 1)} end]),
    Load = hold_load(C, Cache, 200, []),
    IsDoomed = fun(Key) -> Key > 10 end,
    ok = on(A,
            fun() ->
                    true = is_integer(roost:delete_where(Cache, IsDoomed)),
                    roost:sync(Cache)
            end),
    {ok, old} = end_load(C, Load, {ok, old}),
    ?assertEqual({10, error},
                 {map_size(roost(B, get_many, [Cache, Keys])), roost(C, lookup, [Cache, 200])}).


stopping_a_cache_disturbs_no_other([A | _], Cache) ->
    Processes = fun() ->
                        sys:get_state(?SCOPE),
                        {whereis(?SCOPE), relay(Cache)}
                end,
    Cycle = fun(_) ->
                    {ok, Other} = roost:start_cache(other, [{cluster, invalidate}]),
                    roost:stop_cache(Other)
            end,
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
    receive
        {logged, Text} ->
            logger:remove_handler(?MODULE),
            Text
    end.


log(#{msg := {Format, Args}}, #{config := Test}) ->
    Test ! {logged, lists:flatten(io_lib:format(Format, Args))}.


nodes_in_different_modes_say_so([A, B, C], Cache) ->
    {Odd, Usual} = {name(C), lists:sort([name(A), name(B)])},
    Mode = mode(C, Cache),
    [Other] = [invalidate, partition] -- [Mode],
    Switch = fun() ->
                     roost:stop_cache(Cache),
                     roost:start_cache(Cache, [{cluster, Other}])
             end,
    Text = on(C, fun() -> logged(Switch) end),
    Format = "Roost cache ~p has the cluster mode ~p on ~p but ~p on ~p, "
             "so the two ignore each other; give it the same mode on every node",
    Expected = [ lists:flatten(io_lib:format(Format, [Cache, Other, Odd, Mode, Node]))
                 || Node <- Usual ],
    ?assert(lists:member(Text, Expected)),
    await_members([A, B], Cache),
    ?assertEqual({error, {incompatible, [Odd]}}, roost(A, sync, [Cache])),
    ?assertEqual({error, {incompatible, Usual}}, roost(C, sync, [Cache])).


another_protocol_is_refused([A, B, _] = Peers, Cache) ->
    Node = name(B),
    Mode = mode(A, Cache),
    JoinGroup = fun() -> pg:join(?SCOPE, {Cache, Mode, ?PROTOCOL + 1}, whereis(roost_sup)) end,
    Join = fun() -> erpc:call(Node, JoinGroup) end,
    Text = on(A, fun() -> logged(Join) end),
    ?assertNotEqual(nomatch, string:find(Text, "run compatible versions of Roost")),
    Serve = fun() -> roost_cluster_remote:serve(?PROTOCOL + 1, Cache, Mode, unknown) end,
    ?assertEqual({error, incompatible}, on(A, Serve)),
    await_members(Peers, Cache).


%% Nodes of different OTP releases and Roost versions must place keys alike.
placement_is_fixed_test() ->
    Ring = roost_ring:new([a@host, b@host, c@host], fun(Node) -> Node end),
    Places = [{0, b@host},
              {1, b@host},
              {2, a@host},
              {3, b@host},
              {-1, b@host},
              {1.5, c@host},
              {atom, c@host},
              {<<"user:1">>, b@host},
              {{user, 7}, c@host},
              {"text", a@host},
              {#{a => 1, b => 2}, a@host},
              {1 bsl 100, b@host}],
    {Keys, Owners} = lists:unzip(Places),
    ?assertEqual(Owners, [ roost_ring:owner(Key, Ring) || Key <- Keys ]).


a_clustered_cache_needs_a_name_test() ->
    ?assertEqual(<<"cluster partition needs a name for the nodes to find each other by; "
                   "use start_cache in place of new">>,
                 misuse(fun() -> roost:new([{cluster, partition}]) end)).


a_cache_outside_a_cluster_is_alone_test() ->
    Cache = roost:new(),
    ?assertEqual({[node()], ok}, {roost:nodes(Cache), roost:sync(Cache)}),
    ?assertError(badarg, roost:sync(no_such_cache)).


a_clustered_write_needs_the_application_test_() ->
    {timeout, 60, fun a_clustered_write_needs_the_application/0}.


a_clustered_write_needs_the_application() ->
    Peer = roost_cluster_nodes:start([]),
    ?assertMatch({<<"the roost application is not started", _/binary>>, 0},
                 on(Peer, fun write_early/0)),
    roost_cluster_nodes:stop(Peer).


write_early() ->
    {ok, _} = roost:start_cache(early, [{cluster, invalidate}]),
    {misuse(fun() -> roost:put(early, k, 1) end), roost:size(early)}.


misuse(Call) ->
    try Call() of
        Result -> {returned, Result}
    catch
        error:badarg:Stacktrace -> map_get(general, roost_error:format_error(badarg, Stacktrace))
    end.
