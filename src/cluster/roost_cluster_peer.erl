%% @private
%% What a relay keeps for the relay of another node.
%%
%% One batch is on its way at a time, and the next gathers behind it. Linked helpers do all the
%% talking, because even a monitor of a node that reads nothing can suspend its maker.
-module(roost_cluster_peer).

-export([meet/2,
         status/1,
         pulse/1,
         sent/1,
         send/3,
         flush/3,
         stall/1,
         helper_done/2,
         say_farewell/3,
         drop/2,
         reply/2]).

-export_type([peer/0, status/0, logs/0, cursors/0]).

-include("roost_cluster.hrl").

%% A peer is `joining' until each side has applied what it had missed of the other, and `stalled'
%% from a silence until it has caught up again.
-type status() :: joining | ready | stalled.

-type logs() :: #{roost_cluster_outbox:audience() => roost_cluster_log:log()}.
%% How far a peer has applied each log. It needs that for newcomers only until it has reached its
%% end once.
-type cursors() :: #{roost_cluster_outbox:audience() => roost_cluster_log:seq()}.

-record(peer, {
          pid :: pid(),
          status = joining :: status(),
          pulse :: roost_cluster_pulse:pulse(),
          %% Those that last as long as the meeting.
          helpers :: [pid()],
          greeter :: pid() | none,
          cursors :: cursors(),
          %% With the cursors that will hold once its batch has arrived.
          sender = none :: {pid(), cursors()} | none,
          %% Flushes that the batch on its way will answer, and those that a later one will.
          awaiting_batch = [] :: [gen_server:from()],
          awaiting_later = [] :: [gen_server:from()]
         }).

-opaque peer() :: #peer{}.

-define(RETRY_AFTER,    50).
-define(BATCH_BYTES,    (2 * 1024 * 1024)).
-define(FAREWELL_BYTES, (64 * 1024 * 1024)).


-spec meet(pid(), cursors()) -> peer().
meet(Pid, Cursors) ->
    Relay = self(),
    Stall = fun() -> gen_server:call(Relay, {stall, Pid}, infinity) end,
    {Beater, Pulse} = roost_cluster_pulse:start_link(node(Pid), Stall),
    Watcher = spawn_link(fun() -> Relay ! {peer_down, Pid, self(), await_end(Pid)} end),
    #peer{
      pid = Pid,
      pulse = Pulse,
      helpers = [Watcher, Beater],
      greeter = greet(Pid),
      cursors = Cursors
     }.


%% A monitor would connect the node again, which is not a cache's to decide.
await_end(Pid) ->
    case roost_cluster_rpc:is_connected(node(Pid)) of
        false -> noconnection;
        true ->
            Monitor = monitor(process, Pid),
            receive
                {'DOWN', Monitor, process, _, Reason} -> Reason
            end
    end.


greet(Pid) ->
    Relay = self(),
    Flush = fun(From, To) -> roost_cluster_relay_client:flush(From, To, infinity) =:= ok end,
    start_helper(Pid, fun() -> Flush(Pid, Relay) andalso Flush(Relay, Pid) end).


%% A helper tries until it succeeds or the peer is dropped.
start_helper(Pid, Try) ->
    Relay = self(),
    spawn_link(fun() ->
                       persist(node(Pid), Try),
                       Relay ! {helper_done, Pid, self()}
               end).


persist(Node, Try) ->
    case roost_cluster_rpc:is_connected(Node) andalso Try() of
        true -> ok;
        false ->
            timer:sleep(?RETRY_AFTER),
            persist(Node, Try)
    end.


-spec status(peer()) -> status().
status(#peer{status = Status}) -> Status.


-spec pulse(peer()) -> roost_cluster_pulse:pulse().
pulse(#peer{pulse = Pulse}) -> Pulse.


-spec sent(peer()) -> cursors().
sent(#peer{cursors = Cursors}) -> Cursors.


%% Starts the next batch, unless one is on its way.
-spec send(logs(), #view{}, peer()) -> peer().
send(Logs, View, #peer{sender = none} = Peer) ->
    #peer{pid = Pid, cursors = Cursors, awaiting_later = Later} = Peer,
    Audience = case Cursors of
                   #{newcomers := _} -> newcomers;
                   _ -> everyone
               end,
    From = map_get(Audience, Cursors),
    Log = map_get(Audience, Logs),
    {Batch, Reached} = roost_cluster_log:read(From, ?BATCH_BYTES, Log),
    IsFirst = From =< 0 andalso Reached > 0,
    IsLast = Reached =:= roost_cluster_log:head(Log),
    Next = case Audience of
               newcomers when IsLast -> maps:remove(newcomers, Cursors);
               _ -> Cursors#{Audience := Reached}
           end,
    case {Batch, Audience} of
        {[], newcomers} -> send(Logs, View, Peer#peer{cursors = Next});
        {[], everyone} ->
            answer(Later, ok),
            Peer#peer{cursors = Next, awaiting_later = []};
        %% A key that is written again moves to the end, so only a batch that gets there answers a
        %% flush.
        {_, everyone} when IsLast ->
            Sender = deliver(Pid, IsFirst, Batch, View),
            Peer#peer{sender = {Sender, Next}, awaiting_batch = Later, awaiting_later = []};
        _ -> Peer#peer{sender = {deliver(Pid, IsFirst, Batch, View), Next}}
    end;
send(_Logs, _View, Peer) ->
    Peer.


deliver(Pid, IsFirst, Batch, View) ->
    Relay = self(),
    Address = roost_cluster_rpc:address(View),
    start_helper(Pid, fun() -> try_deliver(Pid, IsFirst, Batch, Relay, Address) end).


try_deliver(Pid, IsFirst, Batch, Relay, Address) ->
    _ = case IsFirst of
            true -> erlang:send(Pid, {?PROTOCOL, {writing, Relay}}, [noconnect]);
            false -> ok
        end,
    Answer = roost_cluster_rpc:call(node(Pid), Address, {invalidate, node(), Batch}, infinity),
    lists:member(Answer, [ok, {error, absent}, {error, incompatible}]).


%% Answers `ok' once the peer has applied all that is in the logs now. send/3 must follow.
-spec flush(gen_server:from(), logs(), peer()) -> peer().
flush(From, #{everyone := Log}, Peer) ->
    #peer{sender = Sender, awaiting_batch = Soon, awaiting_later = Later} = Peer,
    case {Sender, #{everyone => roost_cluster_log:head(Log)}} of
        {{_Pid, AtHead}, AtHead} -> Peer#peer{awaiting_batch = [From | Soon]};
        _ -> Peer#peer{awaiting_later = [From | Later]}
    end.


-spec stall(peer()) -> peer().
stall(#peer{status = ready, pid = Pid} = Peer) -> Peer#peer{status = stalled, greeter = greet(Pid)};
stall(Peer) -> Peer.


%% `down' if it was the helper that watches the peer.
-spec helper_done(pid(), peer()) -> peer() | down.
helper_done(Watcher, #peer{helpers = [Watcher | _]}) ->
    down;
helper_done(Greeter, #peer{greeter = Greeter} = Peer) ->
    Peer#peer{status = ready, greeter = none};
helper_done(Sender, #peer{sender = {Sender, Cursors}, awaiting_batch = Waiters} = Peer) ->
    answer(Waiters, ok),
    Peer#peer{sender = none, cursors = Cursors, awaiting_batch = []};
helper_done(_OfEarlierMeeting, Peer) ->
    Peer.


%% Hands over what the peer may not have, without waiting. If that does not arrive, it has a gap.
%% Gives the connection that it went on.
-spec say_farewell(logs(), pid(), cursors()) -> roost_cluster_debt:connection().
say_farewell(Logs, Pid, Cursors) ->
    Batches = [ rest(From, map_get(Audience, Logs)) || {Audience, From} <- maps:to_list(Cursors) ],
    Missed = case lists:member(lost, Batches) of
                 true -> lost;
                 false -> lists:append(Batches)
             end,
    Connection = roost_cluster_debt:connection(node(Pid)),
    case erlang:send(Pid, {?PROTOCOL, {farewell, self(), Missed}}, [noconnect, nosuspend]) of
        ok -> Connection;
        _NotSent -> none
    end.


rest(From, Log) ->
    {Batch, Reached} = roost_cluster_log:read(From, ?FAREWELL_BYTES, Log),
    case roost_cluster_log:head(Log) of
        Reached -> Batch;
        _ -> lost
    end.


%% Gives the cursors to go on from if the peer comes back.
-spec drop(logs(), peer()) -> cursors().
drop(#{newcomers := Log}, #peer{helpers = Helpers, greeter = Greeter, cursors = Cursors} = Peer) ->
    lists:foreach(fun stop_helper/1, [Greeter | Helpers] ++ [sender(Peer)]),
    answer(Peer#peer.awaiting_batch ++ Peer#peer.awaiting_later, retry),
    maps:merge(#{newcomers => roost_cluster_log:head(Log)}, Cursors).


sender(#peer{sender = {Pid, _Cursors}}) -> Pid;
sender(#peer{sender = none}) -> none.


stop_helper(none) -> true;
stop_helper(Pid) ->
    unlink(Pid),
    exit(Pid, kill).


answer(Waiters, Reply) ->
    lists:foreach(fun(From) -> reply(From, Reply) end, Waiters).


-spec reply(gen_server:from(), ok | retry) -> ok.
reply({Pid, _Tag} = From, Reply) when node(Pid) =:= node() ->
    gen_server:reply(From, Reply);
reply({Pid, _Tag} = From, Reply) ->
    _ = case roost_cluster_rpc:is_connected(node(Pid)) of
            true -> spawn(gen_server, reply, [From, Reply]);
            false -> ok
        end,
    ok.
