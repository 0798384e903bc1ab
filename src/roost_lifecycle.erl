%% @private
%% Starts, resizes and stops caches.
-module(roost_lifecycle).

-export([start/1, resize/2, stop/1, stop_running/1, stop_if_orphaned/1, handle/1]).


-spec start(roost_options:config()) -> {ok, roost:handle()} | {error, already_started}.
start(#{cluster := none} = Config) ->
    roost_nif:new(Config);
start(Config) ->
    case roost_nif:new(Config) of
        {ok, Handle} -> roost_cluster_sup:start_relay(Handle), {ok, Handle};
        {error, _} = Error -> Error
    end.


-spec resize(roost:cache(), term()) -> ok.
resize(Cache, Options) ->
    {Entries, Bytes} = roost_options:bounds(Options, roost_native:call(info, [Cache])),
    roost_native:call(resize, [Cache, Entries, Bytes]).


-spec stop(roost:cache()) -> ok.
stop(Cache) ->
    stopped(roost_native:call(stop, [Cache])).


%% Stops a supervised cache whose child was killed, and so could not stop it.
-spec stop_if_orphaned(atom()) -> ok.
stop_if_orphaned(Name) ->
    Handle = roost_nif:whereis(Name),
    case is_reference(Handle) andalso roost_native:call_running(info, [Handle]) of
        #{owner := Owner} -> is_process_alive(Owner) orelse stop_running(Handle), ok;
        _ -> ok
    end.


%% As stop/1, for a cache that may have been stopped already.
-spec stop_running(roost:handle()) -> ok.
stop_running(Handle) ->
    case roost_native:call_running(stop, [Handle]) of
        stopped -> ok;
        Id -> stopped(Id)
    end.


stopped(Id) ->
    roost_pool:release_waiters(Id),
    roost_cluster_sup:stop_relay(Id).


%% The handle of a running cache, for work of several calls that must all reach the same one.
-spec handle(roost:cache()) -> roost:handle().
handle(Name) when is_atom(Name) ->
    case roost_nif:whereis(Name) of
        undefined -> roost_error:unknown_cache(Name);
        Handle -> Handle
    end;
handle(Handle) ->
    _ = roost_native:call(size, [Handle]),
    Handle.
