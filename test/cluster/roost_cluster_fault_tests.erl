%% Kills, freezes, cuts and rejoins nodes under traffic, and checks each read against the docs: a node
%% that `sync' has confirmed serves nothing older, and nobody does once a fault is over and all have synced.
%%
%% FAULT_SEED picks the script, and FAULT_SECONDS how long each mode runs after its first few faults.
-module(roost_cluster_fault_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [on/2, name/1, await_members/2, connect/1, cut/2, in_parallel/1]).

-define(KEYS,   24).
-define(FAULTS, [kill, freeze, cut, drop_link, restart_cache]).

%% For each key: its version, the latest whose delete has returned, and the latest that all must have seen.
-record(database, {versions, deleted, floors, reads = counters:new(1, [])}).


fault_test_() ->
    Seconds = list_to_integer(os:getenv("FAULT_SECONDS", "0")),
    [ {atom_to_list(Mode), {timeout, Seconds + 240, fun() -> run([{cluster, Mode}], Seconds) end}} || Mode <- [invalidate, partition] ].


run(Options, Seconds) ->
    rand:seed(exsss, list_to_integer(os:getenv("FAULT_SEED", "1"))),
    Peers = [ roost_cluster_nodes:start() || _ <- lists:seq(1, 4) ],
    connect(Peers),
    Cache = roost_cluster_nodes:start_cache(Peers, Options),
    Database = #database{versions = atomics:new(?KEYS, []), deleted = atomics:new(?KEYS, []), floors = atomics:new(?KEYS, [])},
    Left = rounds(?FAULTS, erlang:monotonic_time(second) + Seconds, Peers, {Cache, Options, Database}),
    lists:foreach(fun roost_cluster_nodes:stop/1, Left),
    ?assert(counters:get(Database#database.reads, 1) > 100).


rounds([], Until, Peers, Setup) ->
    case erlang:monotonic_time(second) < Until of
        true -> rounds([pick(?FAULTS)], Until, Peers, Setup);
        false -> Peers
    end;
rounds([Fault | Faults], Until, Peers, {Cache, _Options, Database} = Setup) ->
    Victim = pick(Peers),
    Others = Peers -- [Victim],
    traffic(Peers, healthy, Setup),
    Healed = fault(Fault, Victim, Others, Setup),
    connect(Healed),
    await_members(Healed, Cache),
    [ ok = on(Peer, fun() -> roost:sync(Cache) end) || Peer <- Healed ],
    [ raise(Database#database.floors, Key, atomics:get(Database#database.deleted, Key)) || Key <- lists:seq(1, ?KEYS) ],
    [ read(Peer, Key, Setup) || Peer <- Healed, Key <- lists:seq(1, ?KEYS) ],
    rounds(Faults, Until, Healed, Setup).


fault(kill, Victim, Others, {Cache, Options, _Database} = Setup) ->
    write(Victim, rand:uniform(?KEYS), troubled, Setup),
    in_parallel([fun() -> roost_cluster_nodes:kill(Victim) end, seeded(fun() -> traffic(Others, troubled, Setup) end)]),
    [roost_cluster_nodes:join(Others, Cache, Options) | Others];
fault(freeze, Victim, Others, Setup) ->
    roost_cluster_nodes:freeze(Victim, fun() -> traffic(Others, troubled, Setup) end),
    [Victim | Others];
fault(restart_cache, Victim, Others, {Cache, Options, _Database} = Setup) ->
    Restart = fun() -> on(Victim, fun() -> roost:stop_cache(Cache), roost:start_cache(Cache, Options) end) end,
    in_parallel([Restart, seeded(fun() -> traffic(Others, troubled, Setup) end)]),
    [Victim | Others];
fault(Cut, Victim, Others, Setup) ->
    Peers = [Victim | Others],
    Traffic = seeded(fun() -> traffic(Peers, troubled, Setup) end),
    in_parallel([fun() -> cut(Victim, case Cut of cut -> Others; drop_link -> [hd(Others)] end) end, Traffic]),
    in_parallel([fun() -> connect(Peers) end, Traffic]),
    Peers.


traffic(Peers, Health, Setup) ->
    Step = fun(Peer) ->
                   case rand:uniform(4) of
                       1 -> write(Peer, rand:uniform(?KEYS), Health, Setup);
                       _ -> read(Peer, rand:uniform(?KEYS), Setup)
                   end
           end,
    in_parallel([ seeded(fun() -> [ Step(Peer) || _ <- lists:seq(1, 15) ] end) || Peer <- Peers ++ Peers ]).


seeded(Work) ->
    Seed = rand:uniform(1 bsl 32),
    fun() -> rand:seed(exsss, Seed), Work() end.


write(Peer, Key, Health, {Cache, _Options, #database{versions = Versions, deleted = Deleted, floors = Floors}}) ->
    Version = atomics:add_get(Versions, Key, 1),
    Call = pick([delete, delete, delete_tag]),
    Result = on(Peer, fun() -> {roost:Call(Cache, Key), Health =:= healthy andalso roost:sync(Cache)} end),
    raise(Deleted, Key, Version),
    Result =:= {ok, ok} andalso raise(Floors, Key, Version).


%% The loader runs on the peer, and asks the database here for the version as it is by then.
read(Peer, Key, {Cache, _Options, #database{versions = Versions, floors = Floors, reads = Reads}}) ->
    Floor = atomics:get(Floors, Key),
    Start = fun() ->
                    Test = self(),
                    Load = fun() -> Test ! {loading, self()}, receive {version, Version} -> {ok, Version, [{tags, [Key]}]} end end,
                    Pid = spawn(fun() -> Got = roost:fetch(Cache, Key, Load), Test ! {got, Got}, receive {tell, To} -> To ! {got, Got} after 60000 -> ok end end),
                    receive {loading, Pid} = Loading -> Loading; {got, Got} -> exit(Pid, kill), Got end
            end,
    Result = case on(Peer, Start) of
                 {loading, Pid} -> Now = atomics:get(Versions, Key), on(Peer, fun() -> Pid ! {version, Now}, Pid ! {tell, self()}, receive {got, Got} -> Got end end);
                 Hit -> Hit
             end,
    counters:add(Reads, 1, 1),
    ?assertMatch({_, _, {ok, Version}} when Version >= Floor, {name(Peer), Floor, Result}).


raise(Array, Key, Version) ->
    case atomics:get(Array, Key) of
        Old when Old < Version -> atomics:compare_exchange(Array, Key, Old, Version) =:= ok orelse raise(Array, Key, Version);
        _ -> true
    end.


pick(List) -> lists:nth(rand:uniform(length(List)), List).
