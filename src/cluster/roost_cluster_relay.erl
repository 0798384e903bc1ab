%% @private
%% A clustered cache's process on one node. It follows who else has the cache, publishes that as
%% a view, and passes invalidations on. No read goes through it, no write waits for it, and until it
%% stops it waits for no other node.
%%
%% A peer gets the logs from where it had got to, or from their start if it is new.
-module(roost_cluster_relay).
-behaviour(gen_server).

-export([start_link/1, stop/1, wake/1, flush/3, stall/2, note_written/1]).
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
          %% Relays that have ended, and how far they had applied the logs. Meeting one again would look like losing it without a farewell.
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


-spec stop(pid()) -> ok.
stop(Relay) ->
    try
        gen_server:stop(Relay, shutdown, roost_cluster_task:timeout())
    catch
        exit:_GoneOrBusy -> ok
    end.


-spec wake(pid()) -> ok.
wake(Relay) ->
    Relay ! wake,
    ok.


%% Waits until `Peer' has applied the invalidations of `Relay', which meets it if it has not.
-spec flush(pid(), pid(), timeout()) -> ok | retry.
flush(Relay, Peer, Timeout) ->
    try
        gen_server:call(Relay, {?PROTOCOL, {flush, Peer}}, Timeout)
    catch
        exit:_GoneOrSilent -> retry
    end.


%% Has requests to a node that did not answer fail at once, until it does.
-spec stall(#view{}, node()) -> ok.
stall(#view{relay = Relay, peers = Peers}, Node) ->
    case Peers of
        #{Node := {Peer, _Status}} -> gen_server:cast(Relay, {stall, Peer});
        _ -> ok
    end.


%% This has to outlast the relay and the application, as the cache does. A small integer costs no
%% global collection: it is the cache's id, negated while there are writes that a new relay would lack.
-spec note_written(#view{}) -> ok.
note_written(#view{name = Name, id = Id}) -> persistent_term:put({?MODULE, Name}, -Id).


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
    View = #view{id = Id, name = Name, mode = Mode, store = Store, refreshes = Refreshes, relay = self(), outbox = roost_cluster_outbox:new()},
    Former = persistent_term:get({?MODULE, Name}, 0),
    persistent_term:put({?MODULE, Name}, if Former < 0 -> -Id; true -> Id end),
    Present = roost_cluster_debt:present(Name),
    %% Under `partition', a write succeeds only once the owners that are present have it.
    Former < 0 andalso roost_cluster_debt:owe_all_but(Name, [ Node || Mode =:= partition, Node <- Present ]),
    _ = [ roost_cluster_debt:note_away(Name, Node) || Node <- Present ],
    Relay = publish(#relay{view = View, logs = #{everyone => roost_cluster_log:new(), newcomers => roost_cluster_log:new()}}),
    abs(Former) =:= Id andalso restarted(View),
    roost_cluster_watcher:start_link(View),
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Relay.


%% Under `partition' the others have taken over its keys meanwhile.
restarted(#view{mode = partition, store = Store}) -> roost_store:call_running(Store, clear);
restarted(#view{store = Store}) -> roost_cluster_gap:declare(Store, node(), restarted).


-spec handle_call(term(), gen_server:from(), #relay{}) -> {noreply, #relay{}} | {reply, ok | retry, #relay{}}.
handle_call({?PROTOCOL, {flush, Pid}}, From, Relay) ->
    case drain(meet([Pid], Relay)) of
        #relay{peers = #{Pid := _}, logs = Logs} = Drained ->
            {noreply, update(Pid, fun(Peer) -> roost_cluster_peer:flush(From, Logs, Peer) end, Drained)};
        Drained ->
            roost_cluster_peer:reply(From, retry),
            {noreply, Drained}
    end;
handle_call({stall, Pid}, _From, Relay) ->
    {reply, ok, update(Pid, fun roost_cluster_peer:stall/1, Relay)};
handle_call(_OfOtherProtocol, From, Relay) ->
    roost_cluster_peer:reply(From, retry),
    {noreply, Relay}.


-spec handle_cast({stall, pid()}, #relay{}) -> {noreply, #relay{}}.
handle_cast({stall, Pid}, Relay) ->
    {noreply, update(Pid, fun roost_cluster_peer:stall/1, Relay)}.


-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, term(), #relay{}}.
handle_info(wake, #relay{woken_at = Last} = Relay) ->
    case erlang:monotonic_time(millisecond) of
        Last -> erlang:send_after(?GATHER_MILLIS, self(), wake), {noreply, Relay};
        Now -> {noreply, drain(Relay#relay{woken_at = Now})}
    end;
handle_info({helper_done, Pid, Helper}, Relay) ->
    {noreply, update(Pid, fun(Peer) -> roost_cluster_peer:helper_done(Helper, Peer) end, Relay)};
handle_info({peer_down, Pid, Helper, Reason}, #relay{peers = Peers} = Relay) when is_map_key(Pid, Peers) ->
    {noreply, case roost_cluster_peer:helper_done(Helper, map_get(Pid, Peers)) of down -> lose(Pid, Reason, Relay); _ -> Relay end};
handle_info({found, Pids}, Relay) ->
    {noreply, meet(Pids, Relay)};
handle_info({?PROTOCOL, {writing, Pid}}, #relay{writers = Writers, peers = Peers} = Relay) ->
    Known = [ Writer || Writer <- Writers, Writer =/= Pid, is_map_key(Writer, Peers) orelse lists:keymember(Writer, #lost.pid, Relay#relay.lost) ],
    {noreply, Relay#relay{writers = [Pid | Known]}};
handle_info({?PROTOCOL, {farewell, Pid, Missed}}, #relay{view = #view{store = Store}} = Relay) ->
    roost_cluster_outbox:apply(Store, node(Pid), Missed),
    {noreply, part_with(Pid, Relay)};
handle_info({timeout, Timer, {gap, Pid, Grace}}, #relay{view = #view{store = Store}, gaps = Gaps} = Relay) when map_get(Pid, Gaps) =:= Timer ->
    _ = spawn_link(roost_cluster_gap, expire, [Store, Grace]),
    {noreply, Relay#relay{gaps = maps:remove(Pid, Gaps)}};
handle_info({'EXIT', Sweeper, normal}, #relay{sweeper = {Sweeper, _Nodes}} = Relay) ->
    {noreply, publish(Relay#relay{sweeper = none})};
handle_info({'EXIT', _Helper, Reason}, Relay) when Reason =/= normal ->
    {stop, {helper_failed, Reason}, Relay};
handle_info(check, #relay{view = #view{store = Store}, peers = Peers} = Relay) ->
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Silent = [ Pid || {Pid, Peer} <- maps:to_list(Peers), roost_cluster_pulse:is_silent(roost_cluster_peer:pulse(Peer)) ],
    case roost_store:call_running(Store, size) of
        stopped -> {stop, shutdown, Relay};
        _ -> {noreply, drain(lists:foldl(fun(Pid, Left) -> update(Pid, fun roost_cluster_peer:stall/1, Left) end, Relay, Silent))}
    end;
handle_info(_Other, Relay) ->
    {noreply, Relay}.


%% A cache that outlives its relay would go stale.
-spec terminate(term(), #relay{}) -> ok.
terminate(Reason, #relay{view = #view{outbox = Outbox, store = Store, name = Name, id = Id} = View} = Relay) ->
    roost_cluster_view:withdraw(View),
    roost_cluster_outbox:close(Outbox),
    case Reason =:= shutdown andalso drain(Relay) of
        #relay{peers = Peers} = Drained ->
            _ = [ say_farewell(Pid, roost_cluster_peer:sent(Peer), Drained) || {Pid, Peer} <- maps:to_list(Peers) ],
            %% The peers now send no invalidations, and the next step may wait.
            roost_cluster_outbox:apply(Store, node(), [all]),
            hand_over(Drained),
            _ = persistent_term:get({?MODULE, Name}) =:= -Id andalso persistent_term:put({?MODULE, Name}, Id),
            ok;
        false ->
            roost_cluster_outbox:apply(Store, node(), [all])
    end.


%% Says farewell to the relays that are not peers, and records the nodes that are not known to have applied the logs.
%% A cache that has only just started may have written before it met them.
hand_over(#relay{view = #view{name = Name} = View, logs = Logs, peers = Peers, lost = Lost, departed = Departed} = Relay) ->
    HasWritten = is_behind(#{everyone => 0, newcomers => 0}, Logs),
    Met = [ node(Pid) || Pid <- maps:keys(Peers) ],
    {Unmet, Answered} = roost_cluster_watcher:ask_at_once([ Node || HasWritten, Node <- nodes() -- Met ], View),
    _ = [ say_farewell(Pid, cursors(Pid, Relay), Relay) || Pid <- Unmet ],
    Gone = [ {Pid, Cursors} || #lost{pid = Pid, cursors = Cursors} <- lists:uniq(fun(#lost{pid = Of}) -> node(Of) end, Lost) ] ++ Departed,
    UpToDate = [ node(Pid) || {Pid, Cursors} <- Gone, not is_behind(Cursors, Logs) ],
    HasWritten andalso roost_cluster_debt:owe_all_but(Name, Met ++ Answered ++ UpToDate).


%% A farewell that gives the node its gap also pays for earlier relays.
say_farewell(Pid, Cursors, #relay{view = #view{name = Name}, logs = Logs}) ->
    Connection = roost_cluster_peer:say_farewell(Logs, Pid, Cursors),
    map_get(everyone, Cursors) < 0 andalso roost_cluster_debt:settle(Name, node(Pid)),
    is_behind(Cursors, Logs) andalso roost_cluster_debt:record(Name, node(Pid), Connection).


is_behind(Cursors, Logs) ->
    lists:any(fun({Audience, Seq}) -> Seq < roost_cluster_log:head(map_get(Audience, Logs)) end, maps:to_list(Cursors)).


%% The order matters. A write that still sees the old view after it is done has been posted, so
%% the newcomers hear of it, and has been stored, so the sweep finds it.
meet(Pids, #relay{peers = Peers, departed = Departed, lost = Lost} = Relay) ->
    case [ Pid || Pid <- Pids, not is_map_key(Pid, Peers), not lists:keymember(Pid, 1, Departed) ] of
        [] ->
            Relay;
        Newcomers ->
            _ = [ roost_cluster_debt:note_away((Relay#relay.view)#view.name, node(Pid)) || Pid <- Newcomers ],
            Met = maps:from_list([ {Pid, roost_cluster_peer:meet(Pid, cursors(Pid, Relay))} || Pid <- Newcomers ]),
            Wider = Relay#relay{peers = maps:merge(Peers, Met), lost = [ Other || Other <- Lost, not is_map_key(Other#lost.pid, Met) ]},
            drain(sweep(Newcomers, publish(Wider#relay{view = (Relay#relay.view)#view{epoch = make_ref()}})))
    end.


%% To read from before the start of a log is to have a gap.
cursors(Pid, #relay{view = #view{name = Name}, lost = Lost}) ->
    case lists:keyfind(Pid, #lost.pid, Lost) of
        #lost{cursors = Known} -> Known;
        false -> #{everyone => case roost_cluster_debt:is_owed(Name, node(Pid)) of true -> -1; false -> 0 end, newcomers => 0}
    end.


sweep(Newcomers, #relay{view = #view{mode = partition} = View, sweeper = Earlier} = Relay) ->
    _ = [ unlink(Pid) andalso exit(Pid, kill) || {Pid, _Nodes} <- [Earlier] ],
    Relay#relay{sweeper = {spawn_link(fun() -> roost_partition_owner:sweep(View) end), lists:usort([ node(Pid) || Pid <- Newcomers ] ++ unswept(Relay))}};
sweep(_Newcomers, Relay) ->
    Relay.


unswept(#relay{sweeper = {_Pid, Nodes}}) -> Nodes;
unswept(#relay{sweeper = none}) -> [].


lose(Pid, noconnection, #relay{view = #view{outbox = Outbox} = View, peers = Peers, lost = Lost} = Relay) ->
    roost_cluster_debt:note_away(View#view.name, node(Pid)),
    %% The writes that were not kept for newcomers lie before this peer's cursor.
    Logs = case roost_cluster_outbox:keep_for_newcomers(Outbox, true) of
               true -> maps:update_with(newcomers, fun(Log) -> roost_cluster_log:append(lost, Log) end, Relay#relay.logs);
               false -> Relay#relay.logs
           end,
    Entry = #lost{pid = Pid, at = erlang:monotonic_time(millisecond), cursors = roost_cluster_peer:drop(Logs, map_get(Pid, Peers))},
    Without = publish(Relay#relay{logs = Logs, peers = maps:remove(Pid, Peers), lost = lists:sublist([Entry | Lost], ?MOST_REMEMBERED)}),
    %% If it is back already, it may have been found while it still counted as a peer.
    meet([ Pid || roost_cluster_remote:is_connected(node(Pid)) ], open_gap(Pid, disconnected, View, Without));
lose(Pid, _Reason, #relay{view = View} = Relay) ->
    part_with(Pid, open_gap(Pid, crashed, View, Relay)).


%% A node that has written may have taken invalidations with it. Under `partition' they went to their owners.
open_gap(Pid, Reason, #view{mode = Mode, store = Store}, #relay{writers = Writers, gaps = Gaps} = Relay) ->
    IsGap = Mode =:= invalidate andalso lists:member(Pid, Writers) andalso not is_map_key(Pid, Gaps),
    case IsGap andalso roost_cluster_gap:grace(Store) of
        false ->
            Relay;
        Grace when Grace > 0, Reason =:= disconnected ->
            roost_cluster_gap:report(Store, node(Pid), Reason),
            Relay#relay{gaps = Gaps#{Pid => erlang:start_timer(Grace, self(), {gap, Pid, Grace})}};
        _ ->
            roost_cluster_gap:expire(Store, 0),
            roost_cluster_gap:report(Store, node(Pid), Reason),
            Relay
    end.


%% A node whose relay has ended empties its own cache.
part_with(Pid, #relay{view = #view{name = Name}, peers = Peers, logs = Logs, departed = Departed} = Relay) ->
    roost_cluster_debt:settle(Name, node(Pid)),
    roost_cluster_debt:note_away(Name, node(Pid)),
    Applied = case Peers of #{Pid := Peer} -> roost_cluster_peer:drop(Logs, Peer); _ -> #{everyone => 0, newcomers => 0} end,
    %% A log that has dropped some may no longer be added to, so to be at its head proves nothing.
    Cursors = maps:map(fun(Audience, Seq) -> case roost_cluster_log:floor(map_get(Audience, Logs)) of 0 -> Seq; _ -> 0 end end, Applied),
    publish(Relay#relay{peers = maps:remove(Pid, Peers), departed = lists:sublist([{Pid, Cursors} | Departed], ?MOST_REMEMBERED)}).


update(Pid, Change, #relay{view = View, logs = Logs, peers = Peers, gaps = Gaps} = Relay) when is_map_key(Pid, Peers) ->
    Old = map_get(Pid, Peers),
    New = roost_cluster_peer:send(Logs, View, Change(Old)),
    Changed = Relay#relay{peers = Peers#{Pid := New}},
    case {roost_cluster_peer:status(Old), roost_cluster_peer:status(New)} of
        {Same, Same} ->
            Changed;
        {_, stalled} ->
            roost_cluster_debt:note_away(View#view.name, node(Pid)),
            ?LOG_WARNING("Roost cache ~tp gets no answer from ~p, and goes on without it until it does", [View#view.name, node(Pid)]),
            publish(Changed);
        {_, ready} ->
            roost_cluster_debt:settle(View#view.name, node(Pid)),
            publish(Changed#relay{gaps = maps:remove(Pid, Gaps)})
    end;
update(_Dropped, _Change, Relay) ->
    Relay.


drain(#relay{view = #view{outbox = Outbox} = View, logs = Logs, peers = Peers, lost = Lost} = Relay) ->
    Append = fun({Audience, Item}, Both) -> Both#{Audience := roost_cluster_log:append(Item, map_get(Audience, Both))} end,
    Sent = [ roost_cluster_peer:sent(Peer) || Peer <- maps:values(Peers), not roost_cluster_pulse:is_silent(roost_cluster_peer:pulse(Peer)) ],
    Trim = fun(Audience, Log) -> roost_cluster_log:trim(lists:min([roost_cluster_log:head(Log) | [ Seq || #{Audience := Seq} <- Sent ]]), Log) end,
    #{newcomers := ForNewcomers} = Longer = maps:map(Trim, roost_cluster_outbox:drain(Append, Logs, Outbox)),
    Needed = lists:max([0 | [ Seq || #lost{cursors = #{newcomers := Seq}} <- Lost ] ++ [ Seq || Peer <- maps:values(Peers), #{newcomers := Seq} <- [roost_cluster_peer:sent(Peer)] ]]),
    Needed < roost_cluster_log:floor(ForNewcomers) andalso roost_cluster_outbox:keep_for_newcomers(Outbox, false),
    Relay#relay{logs = Longer, peers = maps:map(fun(_Pid, Peer) -> roost_cluster_peer:send(Longer, View, Peer) end, Peers)}.


%% A newcomer that leaves again keeps its keys until the sweep ends, or their old copies would come back.
publish(#relay{view = View, peers = Peers, lost = Lost} = Relay) ->
    ByNode = fun(Of) -> maps:from_list([ {node(Pid), Of(Pid, Peer)} || {Pid, Peer} <- maps:to_list(Peers) ]) end,
    Statuses = ByNode(fun(Pid, Peer) -> {Pid, roost_cluster_peer:status(Peer)} end),
    Away = [ At || #lost{at = At} <- Lost, erlang:monotonic_time(millisecond) - At < ?SPLIT_MILLIS ],
    Known = View#view{peers = Statuses, pulses = ByNode(fun(_Pid, Peer) -> roost_cluster_peer:pulse(Peer) end), is_majority = map_size(Statuses) >= max(1, length(Away))},
    Current = roost_cluster_view:with_ring(maps:keys(Statuses) ++ unswept(Relay), Known),
    roost_cluster_view:publish(Current),
    Relay#relay{view = Current}.
