%% @private
%% What other processes ask of a relay.
-module(roost_cluster_relay_client).

-export([start/1, stop/1, wake/1, flush/3, stall/2, note_written/1]).

-include("roost_cluster.hrl").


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
%% global collection: it is the cache's id, negated while there are writes that a new relay would
%% lack.
-spec note_written(#view{}) -> ok.
note_written(#view{name = Name, id = Id}) -> persistent_term:put(?WRITTEN(Name), -Id).
