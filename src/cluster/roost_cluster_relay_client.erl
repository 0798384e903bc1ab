%% @private
%% What other processes ask of a relay. Requests are plain messages, since a relay still answers
%% them while it terminates.
-module(roost_cluster_relay_client).

-export([start/1, stop/1, wake/1, tell/2, ask/3, stall/2, stall_now/2]).

-export_type([request/0]).

-include("roost_cluster.hrl").

-type request() :: {flush, Peer :: pid(), Origin :: pid()} |
                   {want, [roost:key()]} |
                   {move, To :: pid(), [roost:key()]} |
                   {stall, Peer :: pid()} |
                   {keys, roost_walk:position()} |
                   {recent, Age :: integer()} |
                   {restoring, Age :: integer()} |
                   leave.


%% Does nothing if the cache has a relay or was stopped, or if the supervisor is not running.
-spec start(roost:handle()) -> ok.
start(Handle) ->
    try supervisor:start_child(?RELAYS, [Handle]) of
        _ -> ok
    catch
        exit:_NotRunning -> ok
    end.


-spec stop(pid()) -> ok.
stop(Relay) ->
    try
        gen_server:stop(Relay, shutdown, infinity)
    catch
        exit:_Gone -> ok
    end.


-spec wake(pid()) -> ok.
wake(Relay) ->
    Relay ! wake,
    ok.


-spec tell(pid(), roost_protocol:event()) -> ok.
tell(Relay, Event) ->
    Relay ! {event, Event},
    ok.


-spec ask(pid(), request(), timeout()) -> term() | timeout | gone.
ask(Relay, Request, Timeout) ->
    Alias = monitor(process, Relay, [{alias, reply_demonitor}]),
    Relay ! {request, Alias, Request},
    receive
        {Alias, Answer} -> Answer;
        {'DOWN', Alias, process, _Relay, _Reason} -> gone
    after
        Timeout ->
            demonitor(Alias, [flush]),
            last_look(Alias)
    end.


last_look(Alias) ->
    receive
        {Alias, Answer} -> Answer
    after
        0 ->
            timeout
    end.


%% Makes requests to a node that did not answer fail at once, until it answers again.
-spec stall(#view{}, node()) -> ok.
stall(#view{relay = Relay, peers = Peers}, Node) ->
    case Peers of
        #{Node := {Peer, _Standing}} -> tell(Relay, {stall, Peer});
        _ -> ok
    end.


%% Returns once the change is in the callers' view.
-spec stall_now(pid(), pid()) -> term().
stall_now(Relay, Peer) ->
    ask(Relay, {stall, Peer}, infinity).
