%% @private
%% A clustered cache's process on one node. It follows who else has the cache, publishes that as
%% a view, and passes invalidations on. No read goes through it, no write waits for it, and until it
%% stops it waits for no other node.
%%
%% A peer gets the logs from where it had got to, or from their start if it is new.
-module(roost_cluster_relay).
-behaviour(gen_server).

-export([start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").

%% A writer can be killed before it wakes the relay, and a cache's stopper before it stops it.
-define(CHECK_INTERVAL, 500).

%% Under steady writes, invalidations gather for this long.
-define(GATHER_MILLIS, 1).

-define(MOST_REMEMBERED, 256).

%% For this long, a lost peer may be on the other side of a split.
-define(SPLIT_MILLIS, 300000).

-record(lost, {pid :: pid(), at :: integer(), cursors :: roost_cluster_peer:cursors()}).
-record(relay, {
          view :: #view{},
          logs :: roost_cluster_peer:logs(),
          peers = #{} :: #{pid() => roost_cluster_peer:peer()},
          %% Those whose connection was lost, latest first.
          lost = [] :: [#lost{}],
          %% Relays that have ended, and how far they had applied the logs. Meeting one again would
          %% look like losing it without a farewell.
          departed = [] :: [{pid(), roost_cluster_peer:cursors()}],
          %% The relays of nodes that have written.
          writers = [] :: [pid()],
          %% For a lost writer, when this node's entries are to start expiring unless it is back.
          gaps = #{} :: #{pid() => reference()},
          %% Removes the keys that these nodes have come to own.
          sweeper = none :: {pid(), [node()]} | none,
          woken_at = never :: integer() | never
         }).


-spec start_link(roost:handle()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Handle) ->
    gen_server:start_link(?MODULE, Handle, []).


-spec init(roost:handle()) -> {ok, #relay{}} | ignore.
init(Handle) ->
    Info = roost_store:call_running(Handle, info),
    case Info =:= stopped orelse roost_cluster_view:has_relay(map_get(id, Info)) of
        true -> ignore;
        false -> {ok, start(Handle, Info)}
    end.


start(Handle, #{id := Id, name := Name, cluster := Mode, refreshes := Refreshes}) ->
    process_flag(trap_exit, true),
    Store = roost_store:here(Handle),
    View = #view{
             id = Id,
             name = Name,
             mode = Mode,
             store = Store,
             refreshes = Refreshes,
             relay = self(),
             outbox = roost_cluster_outbox:new()
            },
    Former = persistent_term:get(?WRITTEN(Name), 0),
    Present = roost_cluster_debt:present(Name),
    case Former < 0 of
        true ->
            roost_cluster_relay_client:note_written(View),
            roost_cluster_debt:owe_all_but(Name, up_to_date(Mode, Present));
        false -> persistent_term:put(?WRITTEN(Name), Id)
    end,
    _ = [ roost_cluster_debt:note_away(Name, Node) || Node <- Present ],
    Logs = #{everyone => roost_cluster_log:new(), newcomers => roost_cluster_log:new()},
    Relay = publish(#relay{view = View, logs = Logs}),
    _ = case abs(Former) of
            Id -> restarted(View);
            _OtherCache -> ok
        end,
    roost_cluster_watcher:start_link(View),
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Relay.


%% Under `partition', a write succeeds only once the owners that are present have it.
up_to_date(partition, Present) -> Present;
up_to_date(invalidate, _Present) -> [].


%% Under `partition' the others have taken over its keys meanwhile.
restarted(#view{mode = partition, store = Store}) -> roost_store:call_running(Store, clear);
restarted(#view{store = Store}) -> roost_cluster_gap:declare(Store, node(), restarted).


-spec handle_call(term(), gen_server:from(), #relay{}) ->
          {noreply, #relay{}} | {reply, ok | retry, #relay{}}.
handle_call({?PROTOCOL, {flush, Pid}}, From, Relay) ->
    case drain(meet([Pid], Relay)) of
        #relay{peers = #{Pid := _}, logs = Logs} = Drained ->
            Flush = fun(Peer) -> roost_cluster_peer:flush(From, Logs, Peer) end,
            {noreply, update(Pid, Flush, Drained)};
        Drained ->
            roost_cluster_peer:reply(From, retry),
            {noreply, Drained}
    end;
handle_call({stall, Pid}, _From, Relay) ->
    {reply, ok, stall(Pid, Relay)};
handle_call(_OfOtherProtocol, From, Relay) ->
    roost_cluster_peer:reply(From, retry),
    {noreply, Relay}.


-spec handle_cast({stall, pid()}, #relay{}) -> {noreply, #relay{}}.
handle_cast({stall, Pid}, Relay) ->
    {noreply, stall(Pid, Relay)}.


stall(Pid, Relay) ->
    update(Pid, fun roost_cluster_peer:stall/1, Relay).


-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, term(), #relay{}}.
handle_info(wake, #relay{woken_at = Last} = Relay) ->
    case erlang:monotonic_time(millisecond) of
        Last ->
            erlang:send_after(?GATHER_MILLIS, self(), wake),
            {noreply, Relay};
        Now -> {noreply, drain(Relay#relay{woken_at = Now})}
    end;
handle_info({helper_done, Pid, Helper}, Relay) ->
    {noreply, update(Pid, fun(Peer) -> roost_cluster_peer:helper_done(Helper, Peer) end, Relay)};
handle_info({peer_down, Pid, Helper, Reason}, #relay{peers = Peers} = Relay)
  when is_map_key(Pid, Peers) ->
    case roost_cluster_peer:helper_done(Helper, map_get(Pid, Peers)) of
        down -> {noreply, lose(Pid, Reason, Relay)};
        _ -> {noreply, Relay}
    end;
handle_info({found, Pids}, Relay) ->
    {noreply, meet(Pids, Relay)};
handle_info({?PROTOCOL, {writing, Pid}}, #relay{writers = Writers} = Relay) ->
    Known = [ Writer || Writer <- Writers, Writer =/= Pid, is_known(Writer, Relay) ],
    {noreply, Relay#relay{writers = [Pid | Known]}};
handle_info({?PROTOCOL, {farewell, Pid, Missed}}, #relay{view = #view{store = Store}} = Relay) ->
    roost_cluster_outbox:apply(Store, node(Pid), Missed),
    {noreply, part_with(Pid, Relay)};
handle_info({timeout, Timer, {gap, Pid, Grace}}, #relay{view = View, gaps = Gaps} = Relay)
  when map_get(Pid, Gaps) =:= Timer ->
    _ = spawn_link(roost_cluster_gap, expire, [View#view.store, Grace]),
    {noreply, Relay#relay{gaps = maps:remove(Pid, Gaps)}};
handle_info({'EXIT', Sweeper, normal}, #relay{sweeper = {Sweeper, _Nodes}} = Relay) ->
    {noreply, publish(Relay#relay{sweeper = none})};
handle_info({'EXIT', _Helper, Reason}, Relay) when Reason =/= normal ->
    {stop, {helper_failed, Reason}, Relay};
handle_info(check, #relay{view = #view{store = Store}, peers = Peers} = Relay) ->
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Silent = [ Pid || {Pid, Peer} <- maps:to_list(Peers), is_silent(Peer) ],
    case roost_store:call_running(Store, size) of
        stopped -> {stop, shutdown, Relay};
        _ -> {noreply, drain(lists:foldl(fun stall/2, Relay, Silent))}
    end;
handle_info(_Other, Relay) ->
    {noreply, Relay}.


is_known(Pid, #relay{peers = Peers, lost = Lost}) ->
    is_map_key(Pid, Peers) orelse lists:keymember(Pid, #lost.pid, Lost).


is_silent(Peer) ->
    roost_cluster_pulse:is_silent(roost_cluster_peer:pulse(Peer)).


%% A cache that outlives its relay would go stale.
-spec terminate(term(), #relay{}) -> ok.
terminate(Reason, #relay{view = #view{outbox = Outbox, store = Store} = View} = Relay) ->
    roost_cluster_view:withdraw(View),
    roost_cluster_outbox:close(Outbox),
    case Reason of
        shutdown -> leave(drain(Relay));
        _Crash -> roost_cluster_outbox:apply(Store, node(), [all])
    end.


leave(#relay{view = #view{store = Store, name = Name, id = Id}, peers = Peers} = Relay) ->
    _ = [ say_farewell(Pid, roost_cluster_peer:sent(Peer), Relay)
          || {Pid, Peer} <- maps:to_list(Peers) ],
    %% The peers now send no invalidations, and the next step may wait.
    roost_cluster_outbox:apply(Store, node(), [all]),
    hand_over(Relay),
    case persistent_term:get(?WRITTEN(Name)) =:= -Id of
        true -> persistent_term:put(?WRITTEN(Name), Id);
        false -> ok
    end.


%% Says farewell to the relays that are not peers, and records the nodes that are not known to have
%% applied the logs. A cache that has only just started may have written before it met them.
hand_over(#relay{logs = Logs} = Relay) ->
    case is_behind(#{everyone => 0, newcomers => 0}, Logs) of
        true -> hand_over_writes(Relay);
        false -> ok
    end.


hand_over_writes(#relay{view = View, logs = Logs, peers = Peers, lost = Lost} = Relay) ->
    Met = [ node(Pid) || Pid <- maps:keys(Peers) ],
    {Unmet, Answered} = roost_cluster_watcher:ask_at_once(nodes() -- Met, View),
    _ = [ say_farewell(Pid, cursors(Pid, Relay), Relay) || Pid <- Unmet ],
    Latest = lists:uniq(fun(#lost{pid = Of}) -> node(Of) end, Lost),
    Away = [ {Pid, Cursors} || #lost{pid = Pid, cursors = Cursors} <- Latest ],
    Gone = Away ++ Relay#relay.departed,
    UpToDate = [ node(Pid) || {Pid, Cursors} <- Gone, not is_behind(Cursors, Logs) ],
    roost_cluster_debt:owe_all_but(View#view.name, Met ++ Answered ++ UpToDate).


%% A farewell that gives the node its gap also pays for earlier relays.
say_farewell(Pid, Cursors, #relay{view = #view{name = Name}, logs = Logs}) ->
    Connection = roost_cluster_peer:say_farewell(Logs, Pid, Cursors),
    case map_get(everyone, Cursors) < 0 of
        true -> roost_cluster_debt:settle(Name, node(Pid));
        false -> ok
    end,
    case is_behind(Cursors, Logs) of
        true -> roost_cluster_debt:record(Name, node(Pid), Connection);
        false -> ok
    end.


is_behind(Cursors, Logs) ->
    IsBehind = fun({Audience, Seq}) -> Seq < roost_cluster_log:head(map_get(Audience, Logs)) end,
    lists:any(IsBehind, maps:to_list(Cursors)).


%% The order matters. A write that still sees the old view after it is done has been posted, so
%% the newcomers hear of it, and has been stored, so the sweep finds it.
meet(Pids, #relay{peers = Peers, departed = Departed} = Relay) ->
    Unmet = [ Pid || Pid <- Pids, not is_map_key(Pid, Peers) ],
    case [ Pid || Pid <- Unmet, not lists:keymember(Pid, 1, Departed) ] of
        [] -> Relay;
        Newcomers -> drain(sweep(Newcomers, publish(add_peers(Newcomers, Relay))))
    end.


add_peers(Pids, #relay{view = View, peers = Peers, lost = Lost} = Relay) ->
    _ = [ roost_cluster_debt:note_away(View#view.name, node(Pid)) || Pid <- Pids ],
    Pairs = [ {Pid, roost_cluster_peer:meet(Pid, cursors(Pid, Relay))} || Pid <- Pids ],
    Met = maps:from_list(Pairs),
    Relay#relay{
      view = View#view{epoch = make_ref()},
      peers = maps:merge(Peers, Met),
      lost = [ Other || Other <- Lost, not is_map_key(Other#lost.pid, Met) ]
     }.


%% To read from before the start of a log is to have a gap.
cursors(Pid, #relay{view = #view{name = Name}, lost = Lost}) ->
    case lists:keyfind(Pid, #lost.pid, Lost) of
        #lost{cursors = Known} -> Known;
        false ->
            case roost_cluster_debt:is_owed(Name, node(Pid)) of
                true -> #{everyone => -1, newcomers => 0};
                false -> #{everyone => 0, newcomers => 0}
            end
    end.


sweep(Newcomers, #relay{view = #view{mode = partition} = View, sweeper = Earlier} = Relay) ->
    stop_sweeper(Earlier),
    Sweeper = spawn_link(fun() -> roost_partition_owner:sweep(View) end),
    Nodes = lists:usort([ node(Pid) || Pid <- Newcomers ] ++ unswept(Relay)),
    Relay#relay{sweeper = {Sweeper, Nodes}};
sweep(_Newcomers, Relay) ->
    Relay.


stop_sweeper(none) -> true;
stop_sweeper({Pid, _Nodes}) ->
    unlink(Pid),
    exit(Pid, kill).


unswept(#relay{sweeper = {_Pid, Nodes}}) -> Nodes;
unswept(#relay{sweeper = none}) -> [].


lose(Pid, noconnection, #relay{view = View, peers = Peers, lost = Lost} = Relay) ->
    roost_cluster_debt:note_away(View#view.name, node(Pid)),
    Logs = keep_for_newcomers(View#view.outbox, Relay#relay.logs),
    Entry = #lost{
              pid = Pid,
              at = erlang:monotonic_time(millisecond),
              cursors = roost_cluster_peer:drop(Logs, map_get(Pid, Peers))
             },
    Remembered = lists:sublist([Entry | Lost], ?MOST_REMEMBERED),
    Without = publish(Relay#relay{logs = Logs, peers = maps:remove(Pid, Peers), lost = Remembered}),
    WithGap = open_gap(Pid, disconnected, View, Without),
    %% If it is back already, it may have been found while it still counted as a peer.
    case roost_cluster_rpc:is_connected(node(Pid)) of
        true -> meet([Pid], WithGap);
        false -> WithGap
    end;
lose(Pid, _Reason, #relay{view = View} = Relay) ->
    part_with(Pid, open_gap(Pid, crashed, View, Relay)).


%% The writes that were not kept for newcomers lie before the lost peer's cursor.
keep_for_newcomers(Outbox, Logs) ->
    case roost_cluster_outbox:keep_for_newcomers(Outbox, true) of
        true -> append({newcomers, lost}, Logs);
        false -> Logs
    end.


%% A node that has written may have taken invalidations with it. Under `partition' they went to
%% their owners.
open_gap(Pid, Reason, #view{mode = invalidate, store = Store}, #relay{gaps = Gaps} = Relay)
  when not is_map_key(Pid, Gaps) ->
    case lists:member(Pid, Relay#relay.writers) of
        true -> start_gap(Pid, Reason, Store, Relay);
        false -> Relay
    end;
open_gap(_Pid, _Reason, _View, Relay) ->
    Relay.


start_gap(Pid, Reason, Store, #relay{gaps = Gaps} = Relay) ->
    case roost_cluster_gap:grace(Store) of
        Grace when Grace > 0, Reason =:= disconnected ->
            roost_cluster_gap:report(Store, node(Pid), Reason),
            Timer = erlang:start_timer(Grace, self(), {gap, Pid, Grace}),
            Relay#relay{gaps = Gaps#{Pid => Timer}};
        _ ->
            roost_cluster_gap:expire(Store, 0),
            roost_cluster_gap:report(Store, node(Pid), Reason),
            Relay
    end.


%% A node whose relay has ended empties its own cache.
part_with(Pid, #relay{view = #view{name = Name}, peers = Peers, logs = Logs} = Relay) ->
    roost_cluster_debt:settle(Name, node(Pid)),
    roost_cluster_debt:note_away(Name, node(Pid)),
    Applied = case Peers of
                  #{Pid := Peer} -> roost_cluster_peer:drop(Logs, Peer);
                  _ -> #{everyone => 0, newcomers => 0}
              end,
    Cursors = maps:map(fun(Audience, Seq) -> proven(Seq, map_get(Audience, Logs)) end, Applied),
    Departed = lists:sublist([{Pid, Cursors} | Relay#relay.departed], ?MOST_REMEMBERED),
    publish(Relay#relay{peers = maps:remove(Pid, Peers), departed = Departed}).


%% A log that has dropped some may no longer be added to, so to be at its head proves nothing.
proven(Seq, Log) ->
    case roost_cluster_log:floor(Log) of
        0 -> Seq;
        _ -> 0
    end.


update(Pid, Change, #relay{view = View, logs = Logs, peers = Peers, gaps = Gaps} = Relay)
  when is_map_key(Pid, Peers) ->
    Old = map_get(Pid, Peers),
    New = roost_cluster_peer:send(Logs, View, Change(Old)),
    Changed = Relay#relay{peers = Peers#{Pid := New}},
    case {roost_cluster_peer:status(Old), roost_cluster_peer:status(New)} of
        {Same, Same} ->
            Changed;
        {_, stalled} ->
            roost_cluster_debt:note_away(View#view.name, node(Pid)),
            ?LOG_WARNING("Roost cache ~tp gets no answer from ~p, "
                         "and goes on without it until it does",
                         [View#view.name, node(Pid)]),
            publish(Changed);
        {_, ready} ->
            roost_cluster_debt:settle(View#view.name, node(Pid)),
            publish(Changed#relay{gaps = maps:remove(Pid, Gaps)})
    end;
update(_Dropped, _Change, Relay) ->
    Relay.


drain(#relay{view = #view{outbox = Outbox} = View, logs = Logs, peers = Peers} = Relay) ->
    Sent = [ roost_cluster_peer:sent(Peer) || Peer <- maps:values(Peers), not is_silent(Peer) ],
    Longer = roost_cluster_outbox:drain(fun append/2, Logs, Outbox),
    Trimmed = maps:map(fun(Audience, Log) -> trim(Audience, Log, Sent) end, Longer),
    _ = case furthest_newcomer(Relay) < roost_cluster_log:floor(map_get(newcomers, Trimmed)) of
            true -> roost_cluster_outbox:keep_for_newcomers(Outbox, false);
            false -> ok
        end,
    Send = fun(_Pid, Peer) -> roost_cluster_peer:send(Trimmed, View, Peer) end,
    Relay#relay{logs = Trimmed, peers = maps:map(Send, Peers)}.


append({Audience, Item}, Logs) ->
    Logs#{Audience := roost_cluster_log:append(Item, map_get(Audience, Logs))}.


trim(Audience, Log, Sent) ->
    Reached = [ Seq || #{Audience := Seq} <- Sent ],
    roost_cluster_log:trim(lists:min([roost_cluster_log:head(Log) | Reached]), Log).


furthest_newcomer(#relay{peers = Peers, lost = Lost}) ->
    OfLost = [ Cursors || #lost{cursors = Cursors} <- Lost ],
    OfPeers = [ roost_cluster_peer:sent(Peer) || Peer <- maps:values(Peers) ],
    lists:max([0 | [ Seq || #{newcomers := Seq} <- OfLost ++ OfPeers ]]).


%% A newcomer that leaves again keeps its keys until the sweep ends, or their old copies would come
%% back.
publish(#relay{view = View, peers = Peers, lost = Lost} = Relay) ->
    Statuses = by_node(fun(Pid, Peer) -> {Pid, roost_cluster_peer:status(Peer)} end, Peers),
    Pulses = by_node(fun(_Pid, Peer) -> roost_cluster_peer:pulse(Peer) end, Peers),
    Now = erlang:monotonic_time(millisecond),
    Away = [ At || #lost{at = At} <- Lost, Now - At < ?SPLIT_MILLIS ],
    IsMajority = map_size(Statuses) >= max(1, length(Away)),
    Known = View#view{peers = Statuses, pulses = Pulses, is_majority = IsMajority},
    Current = roost_cluster_view:with_ring(maps:keys(Statuses) ++ unswept(Relay), Known),
    roost_cluster_view:publish(Current),
    Relay#relay{view = Current}.


by_node(Describe, Peers) ->
    maps:from_list([ {node(Pid), Describe(Pid, Peer)} || {Pid, Peer} <- maps:to_list(Peers) ]).
