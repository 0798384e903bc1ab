%% @private
%% A *link* is the process through which a relay talks to one peer. Sending to a frozen node, or
%% even monitoring a process there, can suspend the caller, and a relay must never be suspended.
-module(roost_cluster_link).

-export([open/1, send/2, heartbeat/1, is_its/2, close/1]).

-export_type([link/0]).

-opaque link() :: {Sender :: pid(), Pinger :: pid(), roost_cluster_heartbeat:heartbeat()}.


%% The calling relay gets `{link_down, Peer, Sender, Reason}' when the peer ends or is cut off.
-spec open(pid()) -> link().
open(Peer) ->
    Relay = self(),
    Stall = fun() -> roost_cluster_relay_client:stall_now(Relay, Peer) end,
    {Pinger, Heartbeat} = roost_cluster_heartbeat:start_link(node(Peer), Stall),
    Send = fun() -> Relay ! {link_down, Peer, self(), run(Relay, Peer)} end,
    Sender = roost_server:spawn_link(Send),
    {Sender, Pinger, Heartbeat}.


%% A monitor would connect the node again, and a cache must not do that.
run(Relay, Peer) ->
    case roost_cluster_rpc:is_connected(node(Peer)) of
        true -> pass_on(Relay, Peer, monitor(process, Peer));
        false -> noconnection
    end.


pass_on(Relay, Peer, Monitor) ->
    receive
        {'DOWN', Monitor, process, Peer, Reason} ->
            Reason;
        {send, Message} ->
            _ = erlang:send(Peer, {message, Relay, Message}, [noconnect]),
            pass_on(Relay, Peer, Monitor)
    end.


-spec send(link(), roost_protocol:message()) -> ok.
send({Sender, _Pinger, _Heartbeat}, Message) ->
    Sender ! {send, Message},
    ok.


-spec heartbeat(link()) -> roost_cluster_heartbeat:heartbeat().
heartbeat({_Sender, _Pinger, Heartbeat}) -> Heartbeat.


-spec is_its(pid(), link()) -> boolean().
is_its(Pid, {Sender, _Pinger, _Heartbeat}) -> Pid =:= Sender.


-spec close(link()) -> ok.
close({Sender, Pinger, _Heartbeat}) ->
    lists:foreach(fun roost_cluster_task:stop_linked/1, [Sender, Pinger]).
