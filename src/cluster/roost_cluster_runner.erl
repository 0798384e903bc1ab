%% @private
%% Gives a relay's events to roost_protocol, and carries out the effects. Whatever could block on
%% another node is left to a helper.
-module(roost_cluster_runner).

-export([new/3, run/2, member/1, view/1, find_link/2, silent/1]).
-export([set_clients/2, tidy/1, time/1, withdraw/1]).

-ifdef(TEST).
-export([skip/2]).
-endif.

-export_type([runner/0]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-record(runner, {
          member :: roost_protocol:member(),
          view :: #view{},
          links = #{} :: #{pid() => roost_cluster_link:link()},
          rebalancer = none :: pid() | none,
          %% This fill is open while the entries of a push are being imported.
          fill = none :: roost_nif:fill() | none,
          import = roost_import:new() :: roost_import:import(),
          %% How many entries were lost since that was last logged.
          lost = 0 :: non_neg_integer(),
          is_published = true :: boolean(),
          %% How far a test has moved the clock ahead.
          skipped = 0 :: non_neg_integer()
         }).

-opaque runner() :: #runner{}.


%% Publishes the first view.
-spec new(roost_protocol:config(), Checkpoint :: list(), #view{}) -> runner().
new(Config, Checkpoint, View) ->
    Member = roost_protocol:new(Config, Checkpoint, erlang:monotonic_time(millisecond)),
    run(tick, #runner{member = Member, view = View}).


-spec member(runner()) -> roost_protocol:member().
member(#runner{member = Member}) -> Member.


-spec view(runner()) -> #view{}.
view(#runner{view = View}) -> View.


-spec find_link(pid(), runner()) -> {ok, roost_cluster_link:link()} | error.
find_link(Peer, #runner{links = Links}) -> maps:find(Peer, Links).


-spec silent(runner()) -> [pid()].
silent(#runner{links = Links}) ->
    [ Peer
      || {Peer, Link} <- maps:to_list(Links),
         roost_cluster_heartbeat:is_silent(roost_cluster_link:heartbeat(Link)) ].


-spec set_clients([node()], runner()) -> runner().
set_clients(Clients, #runner{view = View} = Runner) ->
    publish(View#view{clients = Clients}, Runner).


-spec withdraw(runner()) -> runner().
withdraw(#runner{view = View} = Runner) ->
    roost_cluster_view:withdraw(View),
    roost_cluster_outbox:close(View#view.outbox),
    report(Runner#runner{is_published = false}).


%% What a hand-off has left out or lost is logged once, when it has ended.
-spec tidy(runner()) -> runner().
tidy(#runner{view = #view{is_moving = IsMoving, is_joining = IsJoining} = View} = Runner) ->
    roost_cluster_barrier:tidy(View#view.barrier),
    case IsMoving orelse IsJoining of
        true -> Runner;
        false -> report(Runner)
    end.


report(#runner{view = #view{store = Store} = View, import = Import, lost = Lost} = Runner) ->
    _ = roost_import:finish(Store, "a hand-off", Import),
    roost_cluster_entries:report_lost(View, Lost),
    Runner#runner{import = roost_import:new(), lost = 0}.


-ifdef(TEST).


-spec skip(Millis :: non_neg_integer(), runner()) -> runner().
skip(Millis, #runner{skipped = Skipped} = Runner) ->
    run(tick, Runner#runner{skipped = Skipped + Millis}).


-endif.


-spec time(runner()) -> integer().
time(#runner{skipped = Skipped}) -> erlang:monotonic_time(millisecond) + Skipped.


%% With the event `none', it only drains the outbox.
-spec run(roost_protocol:event() | none, runner()) -> runner().
run(none, Runner) ->
    drain(Runner);
run({message, _Peer, #{entries := _}} = Event, #runner{view = #view{store = Store}} = Runner) ->
    case roost_store:call_running(Store, open_fill) of
        stopped -> drain(step(Event, Runner));
        Fill -> drain(take_entries(Event, Fill, Runner))
    end;
run(close, Runner) ->
    drain(step(close, drain(Runner)));
run(Event, Runner) ->
    drain(step(Event, Runner)).


%% A write on this node is in the log by now, or else the fill sees it.
take_entries(Event, Fill, #runner{view = #view{store = Store, barrier = Barrier}} = Runner) ->
    Usable = case roost_cluster_barrier:await(Barrier) of
                 true -> Fill;
                 false -> none
             end,
    Stored = step(Event, (drain(Runner))#runner{fill = Usable}),
    _ = roost_store:call_running(Store, {close_fill, Fill}),
    Stored#runner{fill = none}.


drain(#runner{view = #view{outbox = Outbox}} = Runner) ->
    step({written, roost_cluster_outbox:drain(Outbox)}, Runner).


step(Event, #runner{member = Member} = Runner) ->
    {Later, Effects} = roost_protocol:step(Event, time(Runner), Member),
    lists:foldl(fun perform/2, Runner#runner{member = Later}, Effects).


perform({link, Peer}, #runner{links = Links} = Runner) ->
    Runner#runner{links = Links#{Peer => roost_cluster_link:open(Peer)}};
perform({unlink, Peer}, #runner{links = Links} = Runner) ->
    roost_cluster_link:close(map_get(Peer, Links)),
    Runner#runner{links = maps:remove(Peer, Links)};
perform({send, Peer, Message}, #runner{links = Links} = Runner) ->
    roost_cluster_link:send(map_get(Peer, Links), Message),
    Runner;
perform({give, Peer, Keys, Message}, #runner{view = View} = Runner) ->
    perform({send, Peer, maps:merge(Message, roost_cluster_entries:pack(View, Keys))}, Runner);
perform({drop, Keys}, #runner{view = View} = Runner) ->
    lose(roost_cluster_entries:drop(View, Keys), Runner);
perform({store, #{entries := Entries}, Missed}, #runner{fill = Fill} = Runner)
  when Fill =:= none; hd(Missed) =:= all ->
    lose(length(Entries), Runner);
perform({store, Push, Missed}, #runner{view = View, fill = Fill, import = Import} = Runner) ->
    try roost_cluster_entries:store(View, Fill, Push, Missed, Import) of
        Later -> Runner#runner{import = Later}
    catch
        error:?STOPPED -> Runner
    end;
perform({walk, Number, Plan}, #runner{view = View, rebalancer = Earlier} = Runner) ->
    roost_cluster_task:stop_linked(Earlier),
    Rebalance = fun() -> roost_cluster_walker:rebalance(View, Number, Plan) end,
    Runner#runner{rebalancer = roost_server:spawn_link(Rebalance)};
perform({copy, To, Bounds}, #runner{view = View} = Runner) ->
    _ = roost_server:spawn_link(fun() -> roost_cluster_walker:copy(View, To, Bounds) end),
    Runner;
perform({view, Fields}, Runner) ->
    change_view(Fields, Runner);
perform({reply, Alias, Answer}, Runner) ->
    Alias ! {Alias, Answer},
    Runner;
perform({tick_at, Time}, Runner) ->
    _ = erlang:send_after(max(0, Time - time(Runner)), self(), {event, tick}),
    Runner;
perform(OnStore, #runner{view = #view{store = Store}} = Runner) ->
    _ = on_store(OnStore, Store),
    Runner.


%% Under `invalidate' the sender still has them.
lose(Count, #runner{view = #view{mode = partition}, lost = Lost} = Runner) ->
    Runner#runner{lost = Lost + Count};
lose(_Count, Runner) ->
    Runner.


on_store({remove, Items}, Store) ->
    roost_cluster_items:remove(Store, Items);
on_store({gap, Origin, Reason}, Store) when is_pid(Origin) ->
    roost_cluster_gap:report(Store, node(Origin), Reason);
on_store({gap, Node, Reason}, Store) ->
    roost_cluster_gap:report(Store, Node, Reason);
on_store({expire_within, _Millis} = Call, Store) ->
    roost_store:call_running(Store, Call);
on_store(Step, Store) when Step =:= hide; Step =:= reveal; Step =:= discard ->
    roost_store:call_running(Store, {hiding, Step}).


change_view(#{peers := Standings, ring := Ring} = Fields, #runner{view = Old} = Runner) ->
    Peers = maps:to_list(Standings),
    HeartbeatOf = fun(Peer) -> roost_cluster_link:heartbeat(map_get(Peer, Runner#runner.links)) end,
    Heartbeats = [ {node(Peer), HeartbeatOf(Peer)} || {Peer, _Standing} <- Peers ],
    New = Old#view{
            peers = maps:from_list([ {node(Peer), {Peer, Standing}} || {Peer, Standing} <- Peers ]),
            heartbeats = maps:from_list(Heartbeats),
            unmet = map_get(unmet, Fields),
            ring = Ring,
            epoch = {self(), map_get(epoch, Fields)},
            in_transit = map_get(in_transit, Fields),
            is_joining = map_get(is_joining, Fields),
            is_moving = map_get(is_moving, Fields),
            is_majority = map_get(is_majority, Fields)
           },
    warn_of_stalled(Old, New),
    case New#view.epoch =:= Old#view.epoch of
        true -> publish(New, Runner);
        false -> await_writes(publish(New, Runner))
    end.


await_writes(#runner{view = #view{barrier = Barrier}} = Runner) ->
    _ = roost_cluster_barrier:await(Barrier),
    Runner.


publish(View, #runner{is_published = IsPublished} = Runner) ->
    _ = [ roost_cluster_view:publish(View) || IsPublished ],
    Runner#runner{view = View}.


warn_of_stalled(#view{peers = Old}, #view{peers = New, name = Name}) ->
    [ ?LOG_WARNING("Roost cache ~tp gets no answer from ~p, and goes on without it until it does",
                   [Name, Node])
      || {Node, {_Peer, stalled}} <- maps:to_list(New) -- maps:to_list(Old) ].
