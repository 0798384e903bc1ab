%% @private
%% A clustered cache's process on a member. It turns what happens into events of roost_protocol. No
%% read goes through it, and until it stops it waits for no other node.
-module(roost_cluster_relay).
-behaviour(roost_server).

-export([start_link/2]).
-export([init/1, handle_info/2, terminate/2]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-import(roost_cluster_runner, [view/1]).

%% The relay checks for itself this often. A writer can be killed before it wakes the relay, and so
%% can the process that is stopping the cache.
-define(CHECK_INTERVAL, 500).

%% Under steady writes, invalidations gather for this long.
-define(GATHER_MILLIS, 1).

-define(LOG_BYTES, (16 * 1024 * 1024)).

-record(relay, {
          runner :: roost_cluster_runner:runner(),
          started_at :: integer(),
          woken_at = never :: integer() | never,
          has_left = false :: boolean()
         }).


-spec start_link(roost:handle(), roost_nif:info()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Handle, Info) ->
    roost_server:start_link(?MODULE, {Handle, Info}, []).


-spec init({roost:handle(), roost_nif:info()}) -> {ok, #relay{}}.
init({Handle, #{id := Id, name := Name, cluster := Mode, refreshes := Refreshes} = Info}) ->
    process_flag(trap_exit, true),
    View = #view{
             id = Id,
             name = Name,
             mode = Mode,
             store = roost_store:here(Handle),
             refreshes = Refreshes,
             version = roost_cluster:version(Handle, Info),
             relay = self(),
             outbox = roost_cluster_outbox:new(),
             barrier = barrier(Info)
            },
    {ok, start(View, config(Info, roost_store:call_running(Handle, stats), View))}.


barrier(#{handoff := true}) -> roost_cluster_barrier:new();
barrier(#{handoff := false}) -> none.


%% If the cache has just stopped, the relay ends at its first check.
config(Info, stopped, View) ->
    config(Info, #{max_entries => 1, max_bytes => 1}, View);
config(#{cluster := Mode, handoff := IsHandoff, max_stale := MaxStale}, Stats, View) ->
    #{
      self => self(),
      name_of => fun erlang:node/1,
      mode => Mode,
      handoff => IsHandoff,
      version => View#view.version,
      max_stale => MaxStale,
      bounds => maps:with([max_entries, max_bytes], Stats),
      log_bytes => ?LOG_BYTES,
      started => os:system_time(microsecond)
     }.


start(View, Config) ->
    {Checkpoint, HadRelay} = roost_cluster_checkpoint:inherit(View),
    Events = first_events(HadRelay, View),
    Runner = lists:foldl(fun roost_cluster_runner:run/2,
                         roost_cluster_runner:new(Config, Checkpoint, View),
                         Events),
    roost_cluster_watcher:start_link(View),
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    #relay{runner = Runner, started_at = erlang:monotonic_time(millisecond)}.


%% Under `partition' the others have taken over its keys since the last relay ended.
first_events(true, #view{mode = partition, store = Store}) ->
    roost_cluster_items:remove(Store, [all]),
    [];
first_events(true, #view{mode = invalidate}) ->
    [{gap, node(), restarted}];
first_events(false, #view{store = Store}) ->
    [ {holds_since, -1 bsl 57} || roost_store:call_running(Store, size) =/= 0 ].


-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, term(), #relay{}}.
handle_info({'EXIT', _Helper, Reason}, Relay) when Reason =/= normal ->
    {stop, {helper_failed, Reason}, Relay};
handle_info(check, #relay{runner = Runner} = Relay) ->
    case roost_store:call_running((view(Runner))#view.store, size) of
        stopped -> {stop, shutdown, Relay};
        _ -> {noreply, handle(check, Relay)}
    end;
handle_info(Message, Relay) ->
    {noreply, handle(Message, Relay)}.


handle({message, _Peer, _Message} = Event, Relay) ->
    run(Event, Relay);
handle({writing, _Peer} = Event, Relay) ->
    run(Event, Relay);
handle(wake, #relay{woken_at = Last} = Relay) ->
    case erlang:monotonic_time(millisecond) of
        Last ->
            erlang:send_after(?GATHER_MILLIS, self(), wake),
            Relay;
        Now ->
            run(none, Relay#relay{woken_at = Now})
    end;
handle({event, Event}, Relay) ->
    run(Event, Relay);
handle({request, Alias, Request}, Relay) ->
    request(Request, Alias, Relay);
handle({link_down, Peer, Sender, Reason}, #relay{runner = Runner} = Relay) ->
    Links = [ Link || {ok, Link} <- [roost_cluster_runner:find_link(Peer, Runner)] ],
    case lists:any(fun(Link) -> roost_cluster_link:is_its(Sender, Link) end, Links) of
        true -> lose(Peer, Reason, Relay);
        false -> Relay
    end;
handle({clients, Nodes}, #relay{runner = Runner} = Relay) ->
    Relay#relay{runner = roost_cluster_runner:set_clients(Nodes, Runner)};
handle(check, #relay{runner = Runner} = Relay) ->
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Events = [none | [ {stall, Peer} || Peer <- roost_cluster_runner:silent(Runner) ]],
    lists:foldl(fun run/2, Relay#relay{runner = roost_cluster_runner:tidy(Runner)}, Events);
handle(_Other, Relay) ->
    Relay.


run(Event, #relay{runner = Runner} = Relay) ->
    Relay#relay{runner = roost_cluster_runner:run(Event, Runner)}.


%% A peer that has already reconnected may have been found while its old link still counted. So it
%% is met again here.
lose(Peer, noconnection, #relay{runner = Runner} = Relay) ->
    #view{mode = Mode, ring = Ring, name = Name} = view(Runner),
    _ = [ ?LOG_WARNING("Roost cache ~tp has lost ~p, and the entries that it owned",
                       [Name, node(Peer)])
          || Mode =:= partition, lists:keymember(Peer, 1, Ring) ],
    Without = run({down, Peer, disconnected}, Relay),
    case roost_cluster_rpc:is_connected(node(Peer)) of
        true -> run({up, Peer}, Without);
        false -> Without
    end;
lose(Peer, _Ended, Relay) ->
    run({down, Peer, ended}, Relay).


request({flush, Peer, Origin}, Alias, Relay) ->
    run({flush, Alias, Peer, Origin}, Relay);
request({want, Keys}, Alias, Relay) ->
    run({want, Alias, Keys}, Relay);
request({move, To, Keys}, Alias, Relay) ->
    run({move, Alias, To, Keys}, Relay);
request(leave, Alias, #relay{has_left = false} = Relay) ->
    run({leave, Alias}, Relay#relay{has_left = true});
request(leave, Alias, Relay) ->
    reply(Alias, ok, Relay);
request({stall, _Peer} = Event, Alias, Relay) ->
    reply(Alias, ok, run(Event, Relay));
request({keys, Position}, Alias, #relay{runner = Runner} = Relay) ->
    try roost_walk:page((view(Runner))#view.store, Position) of
        Page -> reply(Alias, Page, Relay)
    catch
        error:?STOPPED -> reply(Alias, gone, Relay)
    end;
request({recent, Age}, Alias, Relay) ->
    #relay{runner = Runner} = Drained = run(none, Relay),
    Since = roost_cluster_runner:time(Runner) - Age,
    reply(Alias, roost_protocol:recent(Since, roost_cluster_runner:member(Runner)), Drained);
request({restoring, Age}, Alias, #relay{runner = Runner, started_at = StartedAt} = Relay) ->
    Saved = roost_cluster_runner:time(Runner) - Age,
    reply(Alias, {is_of_earlier_start, Saved < StartedAt}, run({holds_since, Saved}, Relay)).


reply(Alias, Answer, Relay) ->
    Alias ! {Alias, Answer},
    Relay.


%% A cache that outlives its relay would go stale.
-spec terminate(term(), #relay{}) -> ok.
terminate(shutdown, #relay{runner = Runner} = Relay) ->
    View = view(Runner),
    #relay{runner = Left} = Later = serve_while(fun() -> roost_cluster:hand_over(View) end, Relay),
    Closed = run(close, Later#relay{runner = roost_cluster_runner:withdraw(Left)}),
    roost_cluster_items:remove(View#view.store, [all]),
    roost_cluster_checkpoint:leave(View, roost_protocol:checkpoint(member(Closed))),
    _ = serve_while(fun() -> roost_cluster:say_farewell(view(Left)) end, Closed),
    ok;
terminate(_Crash, #relay{runner = Runner}) ->
    Withdrawn = roost_cluster_runner:withdraw(Runner),
    roost_cluster_items:remove((view(Withdrawn))#view.store, [all]).


member(#relay{runner = Runner}) -> roost_cluster_runner:member(Runner).


serve_while(Work, Relay) ->
    {_Pid, Monitor} = spawn_monitor(Work),
    serve_until(Monitor, Relay).


serve_until(Monitor, Relay) ->
    receive
        {'DOWN', Monitor, process, _Pid, _Reason} -> Relay;
        Message -> serve_until(Monitor, handle(Message, Relay))
    end.
