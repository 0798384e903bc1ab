%% @private
%% Starts and stops caches. start/1 and stop/2 have every step, in order, and run in their caller.
%% A supervised cache's warmers and periodic saves come between the two, in roost_owner.
%% A cache without a name needs no start: it is ready when the NIF has made it.
-module(roost_lifecycle).

-export([start/1, stop/1, stop/2, stop_running/1]).

%% A watchdog resumes here after hibernating.
-export([watch/2]).


%% The name is reserved first and published last, so no call finds a cache that is still starting.
%% If the name is taken, the error has the pid of the child that owns it, if there is one.
-spec start(roost_config:config()) ->
          {ok, roost:handle(), roost_persist:persist() | off} |
          {error, already_started | {already_started, pid()}}.
start(#{name := Name} = Config) ->
    await_orphan(Name),
    Watchdog = start_watchdog(Name),
    case roost_nif:new(Config#{watchdog => Watchdog}) of
        {ok, Handle} ->
            try start(Handle, Config) of
                Persist -> {ok, Handle, Persist}
            catch
                Class:Reason:Stacktrace ->
                    stop_running(Handle),
                    erlang:raise(Class, Reason, Stacktrace)
            after
                [ Watchdog ! dismissed || not is_map_key(owner, Config) ]
            end;
        {error, already_started} ->
            Watchdog ! dismissed,
            taken(roost_store:info(Name), Config)
    end.


start(Handle, Config) ->
    Persist = roost_persist:open(roost_store:here(Handle), Config),
    roost_cluster_sup:join(Handle),
    roost_store:call(Handle, publish),
    Persist.


taken({_Handle, #{owner := Owner}}, _Config) -> {error, {already_started, Owner}};
taken({_Handle, #{}}, _Config) -> {error, already_started};
taken({undefined, stopped}, Config) -> start(Config);
taken({_Stopping, stopped}, _Config) -> {error, already_started}.


%% Does nothing if the cache has stopped. The NIF frees the name, and sends `cache_stopped' to the
%% child that owns the cache.
-spec stop(roost_nif:cache(), roost_persist:persist() | off) -> ok | stopped.
stop(Cache, Persist) ->
    roost_persist:close(Persist),
    roost_cluster_sup:hand_over(Cache),
    case roost_store:call_running(Cache, stop) of
        {Id, Listeners} ->
            roost_pool:release_waiters(Id),
            roost_cluster_sup:stop_relay(Id),
            lists:foreach(fun(Listener) -> roost_janitor:flush(Id, Listener) end, Listeners);
        stopped ->
            stopped
    end.


%% Raises unless the cache is running.
-spec stop(roost:cache()) -> ok.
stop(Cache) ->
    case stop(roost_store:pin(Cache), off) of
        ok -> ok;
        stopped -> roost_error:stopped(Cache)
    end.


-spec stop_running(roost:handle()) -> ok.
stop_running(Handle) ->
    _ = stop(Handle, off),
    ok.


%% A killed process can't stop the cache that it is starting, or that it owns as a child. So each
%% cache has a *watchdog* process that stops it then, and no other cache waits for that stop.
start_watchdog(Name) ->
    Starter = self(),
    spawn(fun() ->
                  %% Otherwise it would be killed along with the starter's application.
                  group_leader(whereis(init), self()),
                  _ = monitor(process, Starter),
                  erlang:hibernate(?MODULE, watch, [Name, Starter])
          end).


-spec watch(atom(), pid()) -> ok.
watch(Name, Starter) ->
    receive
        dismissed ->
            ok;
        {'DOWN', _Monitor, process, Starter, _Reason} ->
            stop_orphan(Name, self());
        {is_in_use, Alias} ->
            _ = [ Alias ! {Alias, in_use} || is_process_alive(Starter) ],
            erlang:hibernate(?MODULE, watch, [Name, Starter])
    end.


stop_orphan(Name, Watchdog) ->
    case roost_store:info(Name) of
        {Handle, #{watchdog := Watchdog, owner := Owner}} ->
            _ = is_process_alive(Owner) orelse stop_running(Handle),
            ok;
        {Handle, #{watchdog := Watchdog, is_published := false}} ->
            stop_running(Handle);
        _GoneOrUnowned ->
            ok
    end.


%% A supervisor may restart a killed child before its watchdog has freed the name.
await_orphan(Name) ->
    case roost_store:info(Name) of
        {_Handle, #{watchdog := Watchdog}} ->
            Alias = monitor(process, Watchdog, [{alias, reply_demonitor}]),
            Watchdog ! {is_in_use, Alias},
            receive
                {Alias, in_use} -> ok;
                {'DOWN', Alias, process, Watchdog, _Reason} -> stop_orphan(Name, Watchdog)
            end;
        _Free ->
            ok
    end.
