%% Real nodes for the cluster tests, on loopback and without epmd.
%%
%% The test's own node is not distributed: it drives them through their standard input, which also
%% works across a split. A node's name holds its port, so this module can be their epmd.
-module(roost_cluster_nodes).

-export([suite/2, split_suite/2, with_partial_mesh/1]).
-export([in_parallel/1, impatiently/1, terabytes/0, attempt/1, returning/1]).
-export([start/0, start/1, start/2, distribute/1, stop/1, kill/1, freeze/2]).
-export([connect/1, cut/2, fill_connection/1, on/2, bound_to/2, roost/3, name/1]).
-export([start_cache/2, start_cache/3, join/3, await_members/2, await_waiters/2, await/1]).
-export([hold_walks/1, hold_relay_until_stop/1]).
-export([key_of/2, keys/2, owned/2, mode/2, relay/1, drain/1, hold_load/4, end_load/3]).
%% The calls of an epmd module.
-export([start_link/0, register_node/3, listen_port_please/2, port_please/2]).
-export([address_please/3, names/1]).

-include_lib("stdlib/include/assert.hrl").

-include("../../src/cluster/roost_cluster.hrl").

-define(PATIENCE, 30000).


%% Runs each test on the same three connected nodes, with a cache of its own.
suite(Options, Tests) ->
    {setup,
     fun() -> [start(), start(), start()] end,
     fun(Peers) -> lists:foreach(fun stop/1, Peers) end,
     fun(Peers) -> [ titled(Test, Peers, Options) || Test <- Tests ] end}.


%% For tests that cut some links and keep others.
split_suite(Options, Tests) ->
    with_partial_mesh(suite(Options, Tests)).


%% Nodes have OTP's default flags, under which one cut link takes others along. These do not.
with_partial_mesh(Tests) ->
    Flags = ["-connect_all", "false", "-kernel", "dist_auto_connect", "never"],
    {setup,
     fun() -> application:set_env(?MODULE, flags, Flags) end,
     fun(_) -> application:unset_env(?MODULE, flags) end,
     Tests}.


titled(Test, Peers, Options) ->
    {name, Name} = erlang:fun_info(Test, name),
    {atom_to_list(Name), {timeout, 120, fun() -> run(Test, Peers, Options) end}}.


run(Test, Peers, Options) ->
    connect(Peers),
    Cache = start_cache(Peers, Options),
    Stop = fun() -> roost:stop_cache(Cache) end,
    try
        Test(Peers, Cache)
    after
        [ on(Peer, fun() -> attempt(Stop) end) || Peer <- Peers ]
    end.


%% A loader with a fixed result.
returning(Result) ->
    fun() -> Result end.


%% Gives what the `catch' operator would, which OTP 29 deprecates.
attempt(Fun) ->
    try
        Fun()
    catch
        throw:Thrown -> Thrown;
        exit:Reason -> {'EXIT', Reason};
        error:Reason:Stacktrace -> {'EXIT', {Reason, Stacktrace}}
    end.


%% Adds a node with the cache.
join(Peers, Cache, Options) ->
    New = start(),
    connect([New | Peers]),
    start_cache([New], Cache, Options),
    await_members([New | Peers], Cache),
    New.


%% The least positive integer that the node owns.
key_of(Peer, Cache) ->
    on(Peer, fun() -> first_owned(roost_cluster_view:of_cache(Cache), 1) end).


first_owned(View, Key) ->
    case roost_partition_owner:owns(View, Key) of
        true -> Key;
        false -> first_owned(View, Key + 1)
    end.


%% Those of the keys that this node owns.
owned(Cache, Keys) ->
    [ Key || Key <- Keys, roost_partition_owner:owns(roost_cluster_view:of_cache(Cache), Key) ].


%% The keys that the node itself holds.
keys(Peer, Cache) ->
    lists:sort(roost(Peer, fold, [Cache, fun({Key, _}, Keys) -> [Key | Keys] end, []])).


mode(Peer, Cache) ->
    on(Peer, fun() -> map_get(cluster, roost_nif:info(Cache)) end).


in_parallel(Funs) ->
    Requests = [ erpc:send_request(node(), Fun) || Fun <- Funs ],
    lists:map(fun erpc:receive_response/1, Requests).


%% For a call that is meant to time out. No other does, however slow the machine.
impatiently(Call) ->
    application:set_env(roost, cluster_timeout, 100),
    try
        Call()
    after
        application:set_env(roost, cluster_timeout, ?PATIENCE)
    end.


%% A small term that unfolds to terabytes when it is copied.
terabytes() ->
    lists:foldl(fun(_, Half) -> [Half | Half] end, binary:copy(<<0>>, 1 bsl 20), lists:seq(1, 24)).


start() ->
    Peer = start([roost]),
    distribute(Peer),
    Peer.


%% A node that is not distributed yet.
start(Applications) ->
    start(Applications, ["+S", "2", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]).


start(Applications, Flags) ->
    %% A build by mix also needs Elixir's applications.
    Files = lists:map(fun code:which/1, [roost, ?MODULE, elixir, 'Elixir.Logger']),
    Paths = [ filename:absname(filename:dirname(File)) || File <- Files, File =/= non_existing ],
    Args = lists:append([Flags,
                         ["-start_epmd", "false"],
                         application:get_env(?MODULE, flags, []),
                         ["-kernel", "inet_dist_use_interface", "{127,0,0,1}"],
                         ["-kernel", "logger_level", "critical"],
                         ["-epmd_module", atom_to_list(?MODULE)],
                         ["-setcookie", cookie()],
                         ["-roost", "cluster_timeout", integer_to_list(?PATIENCE)],
                         ["-pa" | Paths]]),
    {ok, Peer, _} = peer:start(#{connection => standard_io, args => Args, wait_boot => ?PATIENCE}),
    [ {ok, _} = on(Peer, fun() -> application:ensure_all_started(Application) end)
      || Application <- Applications ],
    Peer.


cookie() ->
    case persistent_term:get(?MODULE, none) of
        none ->
            persistent_term:put(?MODULE, binary_to_list(binary:encode_hex(rand:bytes(16)))),
            cookie();
        Cookie ->
            Cookie
    end.


%% Another program may take the port before the node does.
distribute(Peer) ->
    Distribute = fun() ->
                         {ok, Socket} = gen_tcp:listen(0, [{ip, loopback}]),
                         {ok, Port} = inet:port(Socket),
                         ok = gen_tcp:close(Socket),
                         Name = list_to_atom("roost" ++ integer_to_list(Port) ++ "@127.0.0.1"),
                         element(1, net_kernel:start([Name, longnames])) =:= ok
                 end,
    await(fun() -> on(Peer, Distribute) end).


stop(Peer) ->
    _ = attempt(fun() -> peer:stop(Peer) end),
    ok.


kill(Peer) ->
    Monitor = monitor(process, Peer),
    signal("KILL", on(Peer, fun os:getpid/0)),
    receive
        {'DOWN', Monitor, process, Peer, _} -> ok
    end.


%% The node's connections stay open while `While' runs, but it reads nothing from them.
freeze(Peer, While) ->
    OsPid = on(Peer, fun os:getpid/0),
    signal("STOP", OsPid),
    try
        await(fun() -> is_stopped(OsPid) end),
        While()
    after
        signal("CONT", OsPid)
    end.


%% A busy machine lets a node answer for a while after the signal.
is_stopped(OsPid) ->
    case filelib:wildcard("/proc/" ++ OsPid ++ "/task/*/stat") of
        [] -> lists:member($T, os:cmd("ps -o stat= -p " ++ OsPid));
        Threads -> lists:all(fun is_thread_stopped/1, Threads)
    end.


is_thread_stopped(StatFile) ->
    {ok, Stat} = file:read_file(StatFile),
    binary:match(Stat, <<") T ">>) =/= nomatch.


signal(Signal, OsPid) ->
    "" = os:cmd(["kill -", Signal, " ", OsPid]).


connect(Peers) ->
    [ await(fun() -> try_to_connect(From, name(To)) end) || From <- Peers, To <- Peers, From < To ],
    ok.


try_to_connect(Peer, Node) ->
    on(Peer, fun() -> net_kernel:connect_node(Node) end).


cut(Peer, Others) ->
    [ disconnect(From, name(To)) || Other <- Others, {From, To} <- [{Peer, Other}, {Other, Peer}] ],
    ok.


disconnect(Peer, Node) ->
    on(Peer, fun() -> disconnect_node(Node) end).


%% Gives a process that is suspended in a send to the frozen node.
fill_connection(Node) ->
    Sender = spawn(fun() -> [ {nobody, Node} ! <<0:8000000>> || _ <- lists:seq(1, 1000) ] end),
    await(fun() -> process_info(Sender, status) =:= {status, suspended} end),
    Sender.


%% Where a linked process's failure ends the call, peer:call/5 just returns `badarg'.
on(Peer, Fun) ->
    Tagged = fun() -> {returned, Fun()} end,
    {returned, Result} = peer:call(Peer, erlang, apply, [Tagged, []], 2 * ?PATIENCE),
    Result.


%% Gives a fun that runs `Fun' on the node.
bound_to(Peer, Fun) ->
    fun() -> on(Peer, Fun) end.


%% Calls a function of `roost' on the node.
roost(Peer, Function, Args) ->
    on(Peer, fun() -> apply(roost, Function, Args) end).


name(Peer) ->
    on(Peer, fun erlang:node/0).


%% Starts a cache of a new name on nodes that are connected, and waits until they agree.
start_cache(Peers, Options) ->
    Cache = list_to_atom("cache" ++ integer_to_list(erlang:unique_integer([positive]))),
    start_cache(Peers, Cache, Options),
    await_members(Peers, Cache),
    Cache.


start_cache(Peers, Cache, Options) ->
    [ {ok, _} = on(Peer, fun() -> roost:start_cache(Cache, Options) end) || Peer <- Peers ].


await_members(Peers, Cache) ->
    Names = lists:sort(lists:map(fun name/1, Peers)),
    [ await(bound_to(Peer, fun() -> agrees(Cache, Names) end)) || Peer <- Peers ],
    ok.


%% A peer that has just been silent is about to be stalled, though the view says that it is ready.
agrees(Cache, Names) ->
    #view{heartbeats = Heartbeats} = roost_cluster_view:of_cache(Cache),
    IsSilent = lists:any(fun roost_cluster_heartbeat:is_silent/1, maps:values(Heartbeats)),
    View = roost_cluster_view:of_cache(Cache),
    #view{mode = Mode, ring = Ring, peers = Others, is_moving = IsMoving} = View,
    not IsSilent andalso
    not IsMoving andalso
    roost:nodes(Cache) =:= Names andalso
    (Mode =:= invalidate orelse length(Ring) =:= length(Names)) andalso
    lists:all(fun({_Relay, Status}) -> Status =:= ready end, maps:values(Others)).


%% What is written from now on is still in the outbox when the cache begins to stop.
hold_relay_until_stop(Cache) ->
    Relay = relay(Cache),
    sys:suspend(Relay),
    IsLeaving = fun() -> lists:keymember(leave, 3, element(2, process_info(Relay, messages))) end,
    spawn(fun() -> [await(IsLeaving), sys:resume(Relay)] end).


await_waiters(Peer, Count) ->
    await(fun() -> on(Peer, fun waiting/0) =:= Count end).


waiting() ->
    lists:sum([ map_size(Waiters)
                || {_Id, Server, _, _} <- supervisor:which_children(roost_pool),
                   {load, _, _, _, Waiters} <- maps:values(sys:get_state(Server)) ]).


%% For what another node does in its own time, and tells nobody of.
await(Holds) ->
    await(Holds, erlang:monotonic_time(millisecond) + ?PATIENCE).


await(Holds, Deadline) ->
    case Holds() of
        true ->
            ok;
        _ ->
            ?assert(erlang:monotonic_time(millisecond) < Deadline, erlang:fun_info(Holds, name)),
            timer:sleep(2),
            await(Holds, Deadline)
    end.


relay(Cache) ->
    (roost_cluster_view:of_cache(Cache))#view.relay.


%% Has this node's relay take in the writes so far.
drain(Cache) ->
    relay(Cache) ! {event, tick},
    sys:get_state(relay(Cache)),
    ok.


%% Until the process that it gives is killed, no rebalance of this node gets far.
hold_walks(Cache) ->
    Holder = spawn(fun suspend_walkers/0),
    code:ensure_loaded(roost_cluster_walker),
    erlang:trace_pattern({roost_cluster_walker, rebalance, 3}, true, []),
    erlang:trace(relay(Cache), true, [call, set_on_spawn, {tracer, Holder}]),
    Holder.


suspend_walkers() ->
    receive
        {trace, Walker, call, _} ->
            attempt(fun() -> erlang:suspend_process(Walker) end),
            suspend_walkers()
    end.


%% Starts a fetch, and returns once its loader runs.
hold_load(Peer, Cache, Key, Options) ->
    on(Peer, fun() -> start_fetch(Cache, Key, Options) end).


start_fetch(Cache, Key, Options) ->
    Test = self(),
    Loader = fun() -> load_when_told(Test) end,
    Fetch = fun() -> roost:fetch(Cache, Key, Loader, Options) end,
    Pid = spawn(fun() -> tell_when_asked(attempt(Fetch)) end),
    receive
        loading -> Pid
    end.


load_when_told(Test) ->
    Test ! loading,
    receive
        {return, Last} when is_function(Last) -> Last();
        {return, Result} -> Result
    end.


tell_when_asked(Got) ->
    receive
        {tell, To} -> To ! {got, Got}
    end.


%% Has that loader return a result or end with a call, and gives what the fetch does.
end_load(Peer, Pid, Result) ->
    on(Peer,
       fun() ->
               Pid ! {return, Result},
               Pid ! {tell, self()},
               receive
                   {got, Got} -> Got
               end
       end).


start_link() -> ignore.


register_node(_Name, _Port, _Family) -> {ok, 4 + rand:uniform(1 bsl 30)}.


listen_port_please(Name, _Host) -> {ok, port_of(Name)}.


port_please(Name, _Address) -> {port, port_of(Name), 6}.


address_please(_Name, _Host, _Family) -> {ok, {127, 0, 0, 1}}.


names(_Host) -> {error, address}.


port_of(Name) when is_atom(Name) -> port_of(atom_to_list(Name));
port_of("roost" ++ Port) -> list_to_integer(Port).
