%% @private
%% The process through which a relay talks to one peer. A send to a node that reads nothing, and
%% even a monitor of one, can suspend whoever makes it, and a relay must never be.
-module(roost_cluster_link).

-export([open/1, send/2, pulse/1, is_its/2, close/1]).

-export_type([link/0]).

-opaque link() :: {Sender :: pid(), Beater :: pid(), roost_cluster_pulse:pulse()}.


%% The calling relay gets `{link_down, Peer, Sender, Reason}' when the peer ends or is cut off.
-spec open(pid()) -> link().
open(Peer) ->
    Relay = self(),
    Stall = fun() -> roost_cluster_relay_client:stall_now(Relay, Peer) end,
    {Beater, Pulse} = roost_cluster_pulse:start_link(node(Peer), Stall),
    Send = fun() -> Relay ! {link_down, Peer, self(), run(Relay, Peer)} end,
    Sender = roost_server:spawn_link(Send),
    {Sender, Beater, Pulse}.


%% A monitor would connect the node again, which is not a cache's to decide.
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
send({Sender, _Beater, _Pulse}, Message) ->
    Sender ! {send, Message},
    ok.


-spec pulse(link()) -> roost_cluster_pulse:pulse().
pulse({_Sender, _Beater, Pulse}) -> Pulse.


-spec is_its(pid(), link()) -> boolean().
is_its(Pid, {Sender, _Beater, _Pulse}) -> Pid =:= Sender.


-spec close(link()) -> ok.
close({Sender, Beater, _Pulse}) ->
    lists:foreach(fun roost_cluster_task:stop_linked/1, [Sender, Beater]).
