%% @private
%% A *checkpoint* holds the ends of the logs that a relay leaves to the next relay of the same name
%% on this node. It has to outlast the cache and the application, so it is kept in a cache of its
%% own.
-module(roost_cluster_checkpoint).

-export([inherit/1, note_written/1, leave/2]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-type logs() :: [{roost_protocol_logs:name(), roost_protocol_log:log()}].

-define(MOST_BYTES, (64 * 1024 * 1024)).


%% Gives the ends of the earlier logs, and whether this very cache had a relay before.
-spec inherit(#view{}) -> {logs(), boolean()}.
inherit(#view{id = Id, name = Name}) ->
    Lost = roost_protocol_log:lost(erlang:monotonic_time(millisecond)),
    Logs = [ {Log, Lost} || Log <- read({unclosed, Name}, []) ] ++ read({logs, Name}, []),
    HadRelay = read({cache, Name}, none) =:= Id,
    write({cache, Name}, Id),
    leave_logs(Name, Logs),
    {Logs, HadRelay}.


%% If the relay crashes from now on, invalidations may be lost with it.
-spec note_written(#view{}) -> ok.
note_written(#view{name = Name, mode = Mode, relay = Relay}) ->
    write({unclosed, Name}, [{Relay, shared} | [ {Relay, private} || Mode =:= partition ]]).


-spec leave(#view{}, logs()) -> ok.
leave(#view{name = Name}, Logs) ->
    leave_logs(Name, Logs).


leave_logs(Name, Logs) ->
    write({logs, Name}, Logs),
    write({unclosed, Name}, []).


read(Key, Default) ->
    case roost_store:call(keeper(), {lookup, Key}) of
        {ok, Value} -> Value;
        error -> Default
    end.


write(Key, Value) ->
    ok = roost_store:call(keeper(), {put, Key, Value, #write{}}).


%% The first relay to start makes the checkpoints' cache. After a purge of the NIF's module, the VM
%% no longer knows its handle.
keeper() ->
    Known = persistent_term:get(?MODULE, none),
    case is_reference(Known) andalso roost_store:call_running(Known, size) =/= stopped of
        true ->
            Known;
        false ->
            Config = roost_config:cache([{max_bytes, ?MOST_BYTES}, {policy, lru}]),
            {ok, New} = roost_nif:new(Config),
            persistent_term:put(?MODULE, New),
            New
    end.
