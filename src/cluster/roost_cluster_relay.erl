%% @private
%% A clustered cache's process on one node. It follows who else has the cache, publishes that as
%% a view, and passes invalidations on. No read goes through it, and no write waits for it.
%%
%% A node that it meets first gets its history: every invalidation since the cache started, or
%% `all' once that is too long or may be incomplete. So a new node empties nobody, and both sides
%% of a split empty each other.
-module(roost_cluster_relay).
-behaviour(gen_server).

-export([start_link/1, stop/1, wake/1, flush/3, stall/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").

%% A writer can be killed before it wakes the relay, and a cache's stopper before it stops it.
-define(CHECK_INTERVAL, 1000).

%% Under steady writes, invalidations gather for this long.
-define(GATHER_MILLIS, 1).

-define(DEPARTED_KEPT, 256).

-record(relay, {
          view :: #view{},
          history :: roost_cluster_outbox:backlog(),
          peers = #{} :: #{pid() => roost_cluster_peer:peer()},
          %% Relays that have ended. Meeting one again would look like losing it without a farewell.
          departed = [] :: [pid()],
          %% Removes the keys that other nodes have come to own.
          sweeper = none :: pid() | none,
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


-spec init(roost:handle()) -> {ok, #relay{}} | ignore.
init(Handle) ->
    Info = roost_store:call_running(info, [Handle]),
    case Info =:= stopped orelse roost_cluster_view:has_relay(map_get(id, Info)) of
        true -> ignore;
        false -> {ok, start(Handle, Info)}
    end.


start(Handle, #{id := Id, name := Name, cluster := Mode, refreshes := Refreshes}) ->
    process_flag(trap_exit, true),
    Store = roost_store:here(Handle),
    View = #view{id = Id, name = Name, mode = Mode, store = Store, refreshes = Refreshes, relay = self(), outbox = roost_cluster_outbox:new()},
    History = case note_start(Name, Id) of
                  first -> roost_cluster_outbox:empty();
                  again -> all
              end,
    Groups = roost_cluster_watcher:start_link(Name),
    Alone = #relay{view = roost_cluster_view:with_ring([], View), history = History},
    Relay = publish(maps:fold(fun joined/3, Alone, Groups)),
    roost_cluster_outbox:apply(Store, History),
    ok = pg:join(?SCOPE, group(View), self()),
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    Relay.


%% This has to outlast the application, as the cache does. A small integer costs no global collection.
note_start(Name, Id) ->
    case persistent_term:get({?MODULE, Name}, none) of
        Id -> again;
        _ -> persistent_term:put({?MODULE, Name}, Id), first
    end.


group(#view{name = Name, mode = Mode}) -> {Name, Mode, ?PROTOCOL}.


-spec handle_call(term(), gen_server:from(), #relay{}) -> {noreply, #relay{}} | {reply, retry, #relay{}}.
handle_call({?PROTOCOL, {flush, Pid}}, From, Relay) ->
    case drain(meet([Pid], Relay)) of
        #relay{peers = #{Pid := Peer} = Peers} = Drained ->
            {noreply, Drained#relay{peers = Peers#{Pid := roost_cluster_peer:flush(From, Peer)}}};
        Drained ->
            roost_cluster_peer:reply(From, retry),
            {noreply, Drained}
    end;
handle_call(_OfOtherProtocol, _From, Relay) ->
    {reply, retry, Relay}.


-spec handle_cast({stall, pid()}, #relay{}) -> {noreply, #relay{}}.
handle_cast({stall, Pid}, Relay) ->
    {noreply, update(Pid, fun roost_cluster_peer:stall/1, Relay)}.


-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, term(), #relay{}}.
handle_info(wake, #relay{woken_at = Last} = Relay) ->
    case erlang:monotonic_time(millisecond) of
        Last -> erlang:send_after(?GATHER_MILLIS, self(), wake), {noreply, Relay};
        Now -> {noreply, drain(Relay#relay{woken_at = Now})}
    end;
handle_info({helper_done, Pid, Helper}, #relay{view = View} = Relay) ->
    {noreply, update(Pid, fun(Peer) -> roost_cluster_peer:helper_done(Helper, View, Peer) end, Relay)};
handle_info({joined, Group, Pids}, Relay) ->
    {noreply, joined(Group, Pids, Relay)};
handle_info({?PROTOCOL, {farewell, Pid, Missed}}, #relay{view = #view{store = Store}} = Relay) ->
    roost_cluster_outbox:apply(Store, Missed),
    {noreply, part_with(Pid, Relay)};
handle_info({'DOWN', _Monitor, process, Pid, Reason}, #relay{peers = Peers} = Relay) when is_map_key(Pid, Peers) ->
    {noreply, lose(Pid, Reason, Relay)};
handle_info({'EXIT', Sweeper, normal}, #relay{sweeper = Sweeper} = Relay) ->
    {noreply, publish(Relay#relay{sweeper = none})};
handle_info({'EXIT', _Helper, Reason}, Relay) when Reason =/= normal ->
    {stop, {helper_failed, Reason}, Relay};
handle_info(check, #relay{view = #view{store = Store}} = Relay) ->
    erlang:send_after(?CHECK_INTERVAL, self(), check),
    case roost_store:call_running(size, [Store]) of
        stopped -> {stop, shutdown, Relay};
        _ -> {noreply, drain(Relay)}
    end;
handle_info(_Other, Relay) ->
    {noreply, Relay}.


%% A cache that outlives its relay would go stale.
-spec terminate(term(), #relay{}) -> ok.
terminate(Reason, #relay{view = #view{outbox = Outbox, store = Store} = View} = Relay) ->
    roost_cluster_view:withdraw(View),
    roost_cluster_outbox:close(Outbox),
    Reason =:= shutdown andalso
    maps:foreach(fun(_Pid, Peer) -> roost_cluster_peer:say_farewell(Peer) end, (drain(Relay))#relay.peers),
    roost_cluster_outbox:apply(Store, all).


joined({_Name, Mode, Protocol} = Group, Pids, #relay{view = View} = Relay) ->
    Remote = [ Pid || Pid <- Pids, node(Pid) =/= node() ],
    case group(View) of
        Group -> meet(Remote, Relay);
        _ -> lists:foreach(fun(Pid) -> complain(node(Pid), Mode, Protocol, View) end, Remote), Relay
    end.


complain(Node, Mode, ?PROTOCOL, #view{name = Name, mode = OwnMode}) ->
    ?LOG_ERROR("Roost cache ~tp has the cluster mode ~p on ~p but ~p on ~p, so the two ignore each other; "
               "give it the same mode on every node",
               [Name, OwnMode, node(), Mode, Node]);
complain(Node, _Mode, Protocol, #view{name = Name}) ->
    ?LOG_ERROR("Roost cache ~tp uses cluster protocol ~p on ~p but ~p on ~p, so the two ignore each other; "
               "run compatible versions of Roost",
               [Name, ?PROTOCOL, node(), Protocol, Node]).


%% The order matters. A write that still sees the old view after it is done has been posted, so
%% the newcomers hear of it, and has been stored, so the sweep finds it.
meet(Pids, #relay{peers = Peers, departed = Departed} = Relay) ->
    case [ Pid || Pid <- Pids, not is_map_key(Pid, Peers), not lists:member(Pid, Departed) ] of
        [] ->
            Relay;
        Newcomers ->
            #relay{view = View, history = History} = Drained = drain(make_room(Newcomers, Relay)),
            Met = maps:from_list([ {Pid, roost_cluster_peer:meet(Pid, History, View)} || Pid <- Newcomers ]),
            publish(sweep(Drained#relay{peers = maps:merge(Drained#relay.peers, Met)}))
    end.


make_room(Newcomers, #relay{view = #view{ring = Ring, self = Self, peers = Peers} = View} = Relay) ->
    Joining = maps:from_list([ {node(Pid), {Pid, joining}} || Pid <- Newcomers ]),
    Others = maps:keys(Joining) ++ [ Node || {Node, _Seed} <- Ring, Node =/= Self ],
    Wider = roost_cluster_view:with_ring(Others, View#view{peers = maps:merge(Peers, Joining), epoch = make_ref()}),
    roost_cluster_view:publish(Wider),
    Relay#relay{view = Wider}.


sweep(#relay{view = #view{mode = partition} = View, sweeper = Earlier} = Relay) ->
    is_pid(Earlier) andalso unlink(Earlier) andalso exit(Earlier, kill),
    Relay#relay{sweeper = spawn_link(fun() -> roost_partition_owner:sweep(View) end)};
sweep(Relay) ->
    Relay.


%% A peer that left without a farewell may have taken invalidations with it. One that was cut off
%% may go on writing, and others may hear of that when this node does not.
lose(Pid, Reason, #relay{view = #view{mode = Mode, store = Store} = View, peers = Peers} = Relay) ->
    MayHaveMissed = Mode =:= invalidate orelse roost_cluster_peer:status(map_get(Pid, Peers)) =:= joining,
    MayHaveMissed andalso roost_cluster_outbox:apply(Store, all),
    case Reason of
        noconnection ->
            %% If it is back already, `pg' may have said so while it still counted as a peer.
            Members = pg:get_members(?SCOPE, group(View)),
            Back = [ Pid || lists:member(Pid, Members), roost_cluster_remote:is_connected(node(Pid)) ],
            meet(Back, drop(Pid, Relay#relay{history = all}));
        _ ->
            part_with(Pid, Relay)
    end.


part_with(Pid, #relay{departed = Departed} = Relay) ->
    drop(Pid, Relay#relay{departed = lists:sublist([Pid | Departed], ?DEPARTED_KEPT)}).


drop(Pid, #relay{peers = Peers} = Relay) ->
    case maps:take(Pid, Peers) of
        {Peer, Others} -> roost_cluster_peer:drop(Peer), publish(Relay#relay{peers = Others});
        error -> Relay
    end.


update(Pid, Change, #relay{peers = Peers} = Relay) when is_map_key(Pid, Peers) ->
    Old = map_get(Pid, Peers),
    New = Change(Old),
    case roost_cluster_peer:status(New) =:= roost_cluster_peer:status(Old) of
        true -> Relay#relay{peers = Peers#{Pid := New}};
        false -> publish(Relay#relay{peers = Peers#{Pid := New}})
    end;
update(_Dropped, _Change, Relay) ->
    Relay.


drain(#relay{view = #view{outbox = Outbox} = View, history = History, peers = Peers} = Relay) ->
    {ForEveryone, ForNewcomers} = roost_cluster_outbox:drain(Outbox),
    Longer = lists:foldl(fun roost_cluster_outbox:merge/2, History, [ForEveryone, ForNewcomers]),
    Longer =:= all andalso roost_cluster_outbox:ignore_newcomers(Outbox),
    Enqueue = fun(_Pid, Peer) -> roost_cluster_peer:enqueue(ForEveryone, View, Peer) end,
    Relay#relay{history = Longer, peers = maps:map(Enqueue, Peers)}.


%% A node that has left keeps its keys until the sweep ends, or their old copies would come back.
publish(#relay{view = View, peers = Peers, sweeper = Sweeper} = Relay) ->
    ByNode = maps:from_list([ {node(Pid), {Pid, roost_cluster_peer:status(Peer)}} || {Pid, Peer} <- maps:to_list(Peers) ]),
    Current = case Sweeper of
                  none -> roost_cluster_view:with_ring(maps:keys(ByNode), View#view{peers = ByNode});
                  _ -> View#view{peers = ByNode}
              end,
    roost_cluster_view:publish(Current),
    Relay#relay{view = Current}.
