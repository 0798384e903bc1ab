%% @private
%% What a relay keeps for the relay of another node.
%%
%% One batch is on its way at a time, and the next gathers behind it. Linked helpers do all the
%% talking, because a send to a node that reads nothing suspends the sender.
-module(roost_cluster_peer).

-export([meet/3, status/1, enqueue/3, flush/2, stall/1, helper_done/3, say_farewell/1, drop/1, reply/2]).

-export_type([peer/0, status/0]).

-include("roost_cluster.hrl").

%% A peer is `joining' until each side has applied what it had missed of the other, and `stalled'
%% from a request that timed out until it has caught up again.
-type status() :: joining | ready | stalled.

-record(peer, {
          pid :: pid(),
          monitor :: reference(),
          status = joining :: status(),
          greeter :: pid() | none,
          backlog = roost_cluster_outbox:empty() :: roost_cluster_outbox:backlog(),
          awaiting_backlog = [] :: [gen_server:from()],
          sender = none :: pid() | none,
          batch = roost_cluster_outbox:empty() :: roost_cluster_outbox:backlog(),
          awaiting_batch = [] :: [gen_server:from()]
         }).

-opaque peer() :: #peer{}.

-define(RETRY_AFTER, 50).


-spec meet(pid(), Missed :: roost_cluster_outbox:backlog(), #view{}) -> peer().
meet(Pid, Missed, View) ->
    enqueue(Missed, View, #peer{pid = Pid, monitor = watch(Pid), greeter = greet(Pid)}).


%% A monitor would connect the node again, which is not a cache's to decide.
watch(Pid) ->
    case roost_cluster_remote:is_connected(node(Pid)) of
        true ->
            monitor(process, Pid);
        false ->
            Monitor = make_ref(),
            self() ! {'DOWN', Monitor, process, Pid, noconnection},
            Monitor
    end.


greet(Pid) ->
    Relay = self(),
    Flush = fun(From, To) -> roost_cluster_relay:flush(From, To, infinity) =:= ok end,
    start_helper(Pid, fun() -> Flush(Pid, Relay) andalso Flush(Relay, Pid) end).


%% A helper tries until it succeeds or the peer is dropped.
start_helper(Pid, Try) ->
    Relay = self(),
    spawn_link(fun() -> persist(node(Pid), Try), Relay ! {helper_done, Pid, self()} end).


persist(Node, Try) ->
    case roost_cluster_remote:is_connected(Node) andalso Try() of
        true -> ok;
        false -> timer:sleep(?RETRY_AFTER), persist(Node, Try)
    end.


-spec status(peer()) -> status().
status(#peer{status = Status}) -> Status.


-spec enqueue(roost_cluster_outbox:backlog(), #view{}, peer()) -> peer().
enqueue({0, []}, _View, Peer) ->
    Peer;
enqueue(More, View, #peer{backlog = Backlog} = Peer) ->
    send(View, Peer#peer{backlog = roost_cluster_outbox:merge(More, Backlog)}).


send(View, #peer{sender = none, pid = Pid, backlog = Batch} = Peer) when Batch =/= {0, []} ->
    Address = roost_cluster_remote:address(View),
    Deliver = fun() ->
                      Answer = roost_cluster_remote:call(node(Pid), Address, {invalidate, Batch}, infinity),
                      lists:member(Answer, [ok, {error, absent}, {error, incompatible}])
              end,
    Peer#peer{
      sender = start_helper(Pid, Deliver),
      batch = Batch,
      awaiting_batch = Peer#peer.awaiting_backlog,
      backlog = roost_cluster_outbox:empty(),
      awaiting_backlog = []
     };
send(_View, Peer) ->
    Peer.


%% Answers `ok' once the peer has applied all that is queued for it now.
-spec flush(gen_server:from(), peer()) -> peer().
flush(From, #peer{sender = none} = Peer) ->
    reply(From, ok),
    Peer;
flush(From, #peer{backlog = {0, []}, awaiting_batch = Others} = Peer) ->
    Peer#peer{awaiting_batch = [From | Others]};
flush(From, #peer{awaiting_backlog = Others} = Peer) ->
    Peer#peer{awaiting_backlog = [From | Others]}.


-spec stall(peer()) -> peer().
stall(#peer{status = ready, pid = Pid} = Peer) -> Peer#peer{status = stalled, greeter = greet(Pid)};
stall(Peer) -> Peer.


-spec helper_done(pid(), #view{}, peer()) -> peer().
helper_done(Greeter, _View, #peer{greeter = Greeter} = Peer) ->
    Peer#peer{status = ready, greeter = none};
helper_done(Sender, View, #peer{sender = Sender, awaiting_batch = Waiters} = Peer) ->
    answer(Waiters, ok),
    send(View, Peer#peer{sender = none, batch = roost_cluster_outbox:empty(), awaiting_batch = []});
helper_done(_OfEarlierMeeting, _View, Peer) ->
    Peer.


%% Hands over what the peer may not have, without waiting. If that is lost, it empties its cache.
-spec say_farewell(peer()) -> ok.
say_farewell(#peer{pid = Pid, backlog = Backlog, batch = Batch}) ->
    Farewell = {?PROTOCOL, {farewell, self(), roost_cluster_outbox:merge(Backlog, Batch)}},
    _ = erlang:send(Pid, Farewell, [noconnect, nosuspend]),
    ok.


-spec drop(peer()) -> ok.
drop(#peer{monitor = Monitor, greeter = Greeter, sender = Sender} = Peer) ->
    demonitor(Monitor, [flush]),
    _ = [ unlink(Helper) andalso exit(Helper, kill) || Helper <- [Greeter, Sender], is_pid(Helper) ],
    answer(Peer#peer.awaiting_batch ++ Peer#peer.awaiting_backlog, retry).


answer(Waiters, Reply) ->
    lists:foreach(fun(From) -> reply(From, Reply) end, Waiters).


-spec reply(gen_server:from(), ok | retry) -> ok.
reply({Pid, _Tag} = From, Reply) when node(Pid) =:= node() ->
    gen_server:reply(From, Reply);
reply({Pid, _Tag} = From, Reply) ->
    roost_cluster_remote:is_connected(node(Pid)) andalso spawn(gen_server, reply, [From, Reply]),
    ok.
