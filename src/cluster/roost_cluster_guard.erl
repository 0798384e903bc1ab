%% @private
%% A *guard* is the parent of the supervisor of one cache's relay. If that supervisor gives up, the
%% guard stops the cache, which would go stale without a relay. So the failure reaches that cache's
%% child, and no other cache.
-module(roost_cluster_guard).
-behaviour(roost_server).

-export([start_link/2]).
-export([init/1, handle_info/2, terminate/2]).

-export_type([stop/0]).

-include_lib("kernel/include/logger.hrl").

%% The function that stops a cache, given its handle.
-type stop() :: {module(), atom()}.
-type state() :: {Supervisor :: pid(), roost:handle(), roost_nif:cache_id(), stop()}.


%% The supervisor of the guards calls this, so two are never started for one cache.
-spec start_link(stop(), roost:handle()) -> gen_server:start_ret().
start_link(Stop, Handle) ->
    case roost_store:call_running(Handle, info) of
        #{id := Id} = Info ->
            start_link(roost_cluster_view:guard(Id), {Handle, Info, Stop}, self());
        stopped -> ignore
    end.


start_link({Guard, Parent}, Argument, Parent) ->
    case is_process_alive(Guard) of
        true -> ignore;
        false -> start_link(none, Argument, Parent)
    end;
start_link({Guard, _KilledSupervisor}, Argument, Parent) ->
    roost_server:await_exit(Guard),
    start_link(none, Argument, Parent);
start_link(none, Argument, Parent) ->
    roost_server:start_link(?MODULE, {Argument, Parent}, []).


-spec init({{roost:handle(), roost_nif:info(), stop()}, pid()}) -> {ok, state()}.
init({{Handle, #{id := Id} = Info, Stop}, Parent}) ->
    process_flag(trap_exit, true),
    roost_cluster_view:set_guard(Id, {self(), Parent}),
    {ok, Supervisor} = roost_cluster_relay_sup:start_link(Handle, Info),
    {ok, {Supervisor, Handle, Id, Stop}}.


-spec handle_info(term(), state()) -> {noreply, state()} | {stop, normal, state()}.
handle_info({'EXIT', Supervisor, _Reason}, {Supervisor, Handle, _Id, {Module, Stop}} = State) ->
    _ = [ ?LOG_ERROR("Roost cache ~ts is stopped, since its relay kept crashing",
                     [roost_log:name(Handle)])
          || roost_store:call_running(Handle, size) =/= stopped ],
    Module:Stop(Handle),
    {stop, normal, State};
handle_info(_Other, State) ->
    {noreply, State}.


-spec terminate(term(), state()) -> ok.
terminate(_Reason, {Supervisor, _Handle, Id, _Stop}) ->
    exit(Supervisor, shutdown),
    roost_server:await_exit(Supervisor),
    roost_cluster_view:set_guard(Id, none).
