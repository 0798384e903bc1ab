%% @private
%% Starts, resizes and stops caches.
-module(roost_lifecycle).

-export([start/1, resize/2, stop/1, stop_running/1, stop_if_orphaned/1]).


-spec start(roost_config:config()) -> {ok, roost:handle()} | {error, already_started}.
start(Config) ->
    case roost_nif:new(Config) of
        {ok, Handle} ->
            case Config of
                #{name := Name} -> roost_cluster_sup:join(Name);
                #{} -> ok
            end,
            {ok, Handle};
        {error, _} = Error ->
            Error
    end.


-spec resize(roost:cache(), term()) -> ok.
resize(Cache, Options) ->
    {Entries, Bytes} = roost_config:bounds(Options, roost_store:call(Cache, info)),
    roost_store:call(Cache, {resize, Entries, Bytes}).


-spec stop(roost:cache()) -> ok.
stop(Cache) ->
    roost_cluster_sup:hand_over(Cache),
    stopped(roost_store:call(Cache, stop)).


%% Stops a supervised cache whose child was killed, and so could not stop it.
-spec stop_if_orphaned(atom()) -> ok.
stop_if_orphaned(Name) ->
    case roost_store:info(Name) of
        {Handle, #{owner := Owner}} -> is_process_alive(Owner) orelse stop_running(Handle), ok;
        _ -> ok
    end.


%% As stop/1, for a cache that may have been stopped already.
-spec stop_running(roost:handle()) -> ok.
stop_running(Handle) ->
    roost_cluster_sup:hand_over(Handle),
    case roost_store:call_running(Handle, stop) of
        stopped -> ok;
        Stopped -> stopped(Stopped)
    end.


stopped({Id, Listeners}) ->
    roost_pool:release_waiters(Id),
    roost_cluster_sup:stop_relay(Id),
    lists:foreach(fun(Listener) -> roost_janitor:flush(Id, Listener) end, Listeners).
