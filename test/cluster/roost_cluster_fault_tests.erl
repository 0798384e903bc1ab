%% Kills, freezes, cuts and rejoins nodes under traffic, and checks each read against the docs:
%% a node that `sync' has confirmed serves nothing older, and nobody does once a fault is over
%% and all have synced.
%%
%% FAULT_SEED picks the script, and FAULT_SECONDS how long each mode runs after its first few
%% faults.
-module(roost_cluster_fault_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [in_parallel/1, on/2, bound_to/2, roost/3, name/1, kill/1]).
-import(roost_cluster_nodes, [freeze/2, connect/1, cut/2, join/3, await_members/2]).

-define(KEYS,   24).
-define(FAULTS, [kill, freeze, cut, drop_link, restart_cache]).

%% For each key: its version, the latest whose delete has returned, and the latest that all must
%% have seen.
-record(database, {versions, deleted, floors, reads = counters:new(1, [])}).


fault_test_() ->
    Seconds = list_to_integer(os:getenv("FAULT_SECONDS", "0")),
    Test = fun(Options) -> {timeout, Seconds + 240, fun() -> run(Options, Seconds) end} end,
    roost_cluster_nodes:with_partial_mesh([ Test([{cluster, Mode}, {handoff, IsHandoff}])
                                            || Mode <- [invalidate, partition],
                                               IsHandoff <- [false, true],
                                               IsHandoff orelse Mode =:= invalidate ]).


run(Options, Seconds) ->
    rand:seed(exsss, list_to_integer(os:getenv("FAULT_SEED", "1"))),
    Peers = [ roost_cluster_nodes:start() || _ <- lists:seq(1, 4) ],
    connect(Peers),
    Cache = roost_cluster_nodes:start_cache(Peers, Options),
    Database = #database{
                 versions = atomics:new(?KEYS, []),
                 deleted = atomics:new(?KEYS, []),
                 floors = atomics:new(?KEYS, [])
                },
    Until = erlang:monotonic_time(second) + Seconds,
    Left = rounds(?FAULTS, Until, Peers, {Cache, Options, Database}),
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
    [ ok = roost(Peer, sync, [Cache]) || Peer <- Healed ],
    #database{deleted = Deleted, floors = Floors} = Database,
    [ raise(Floors, Key, atomics:get(Deleted, Key)) || Key <- lists:seq(1, ?KEYS) ],
    [ read(Peer, Key, Setup) || Peer <- Healed, Key <- lists:seq(1, ?KEYS) ],
    rounds(Faults, Until, Healed, Setup).


fault(kill, Victim, Others, {Cache, Options, _Database} = Setup) ->
    write(Victim, rand:uniform(?KEYS), troubled, Setup),
    Traffic = seeded(fun() -> traffic(Others, troubled, Setup) end),
    in_parallel([fun() -> kill(Victim) end, Traffic]),
    [join(Others, Cache, Options) | Others];
fault(freeze, Victim, Others, Setup) ->
    freeze(Victim, fun() -> traffic(Others, troubled, Setup) end),
    [Victim | Others];
fault(restart_cache, Victim, Others, {Cache, Options, _Database} = Setup) ->
    Restart = fun() ->
                      roost:stop_cache(Cache),
                      roost:start_cache(Cache, Options)
              end,
    Traffic = seeded(fun() -> traffic(Others, troubled, Setup) end),
    in_parallel([bound_to(Victim, Restart), Traffic]),
    [Victim | Others];
fault(Cut, Victim, Others, Setup) ->
    Peers = [Victim | Others],
    Traffic = seeded(fun() -> traffic(Peers, troubled, Setup) end),
    Lost = case Cut of
               cut -> Others;
               drop_link -> [hd(Others)]
           end,
    in_parallel([fun() -> cut(Victim, Lost) end, Traffic]),
    in_parallel([fun() -> connect(Peers) end, Traffic]),
    Peers.


traffic(Peers, Health, Setup) ->
    in_parallel([ seeded(fun() -> steps(Peer, Health, Setup) end) || Peer <- Peers ++ Peers ]).


steps(Peer, Health, Setup) ->
    [ step(Peer, Health, Setup) || _ <- lists:seq(1, 15) ].


step(Peer, Health, Setup) ->
    case rand:uniform(4) of
        1 -> write(Peer, rand:uniform(?KEYS), Health, Setup);
        _ -> read(Peer, rand:uniform(?KEYS), Setup)
    end.


seeded(Work) ->
    Seed = rand:uniform(1 bsl 32),
    fun() ->
            rand:seed(exsss, Seed),
            Work()
    end.


write(Peer, Key, Health, {Cache, _Options, Database}) ->
    #database{versions = Versions, deleted = Deleted, floors = Floors} = Database,
    Version = atomics:add_get(Versions, Key, 1),
    Call = pick([delete, delete, delete_tag]),
    Result = on(Peer, fun() -> remove(Call, Cache, Key, Health) end),
    raise(Deleted, Key, Version),
    case Result of
        {ok, ok} -> raise(Floors, Key, Version);
        _ -> ok
    end.


remove(Call, Cache, Key, healthy) ->
    Removed = roost:Call(Cache, Key),
    {Removed, roost:sync(Cache)};
remove(Call, Cache, Key, troubled) ->
    {roost:Call(Cache, Key), not_synced}.


%% The loader runs on the peer, and asks the database here for the version as it is by then.
read(Peer, Key, {Cache, _Options, Database}) ->
    #database{versions = Versions, floors = Floors, reads = Reads} = Database,
    Floor = atomics:get(Floors, Key),
    Result = case on(Peer, fun() -> start_fetch(Cache, Key) end) of
                 {loading, Pid} ->
                     Now = atomics:get(Versions, Key),
                     on(Peer, fun() -> finish_fetch(Pid, Now) end);
                 Hit ->
                     Hit
             end,
    counters:add(Reads, 1, 1),
    ?assertMatch({_, _, {ok, Version}} when Version >= Floor, {name(Peer), Floor, Result}).


start_fetch(Cache, Key) ->
    Test = self(),
    Pid = spawn(fun() -> fetch_and_tell(Test, Cache, Key) end),
    receive
        {loading, Pid} = Loading ->
            Loading;
        {got, Got} ->
            exit(Pid, kill),
            Got
    end.


fetch_and_tell(Test, Cache, Key) ->
    Got = roost:fetch(Cache, Key, fun() -> load_version(Test, Key) end),
    Test ! {got, Got},
    receive
        {tell, To} -> To ! {got, Got}
    after
        60000 ->
            ok
    end.


load_version(Test, Key) ->
    Test ! {loading, self()},
    receive
        {version, Version} -> {ok, Version, [{tags, [Key]}]}
    end.


finish_fetch(Pid, Version) ->
    Pid ! {version, Version},
    Pid ! {tell, self()},
    receive
        {got, Got} -> Got
    end.


raise(Array, Key, Version) ->
    raise(Array, Key, atomics:get(Array, Key), Version).


raise(Array, Key, Old, Version) when Old < Version ->
    case atomics:compare_exchange(Array, Key, Old, Version) of
        ok -> ok;
        Changed -> raise(Array, Key, Changed, Version)
    end;
raise(_Array, _Key, _Old, _Version) ->
    ok.


pick(List) -> lists:nth(rand:uniform(length(List)), List).
