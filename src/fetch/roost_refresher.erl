%% @private
%% Links to the workers that hold the leases of background loads: reloads, of which each cache may
%% have `max_reloads', and detached loads. It logs their failures, and restarts none.
%% A worker runs its loader as a job.
-module(roost_refresher).
-behaviour(roost_server).

-export([start_link/0, reload/3, supervise_self/0, time_limit/1, report/3, log/4]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include("../base/roost_internal.hrl").

%% The count of each cache's reloads, in a table so that readers can see for themselves when there
%% is no room.
-define(RELOADS, roost_reloads).

%% A detached load is meant to outlast its timeout, but not for ever.
-define(DETACHED_TIMEOUTS, 10).
-define(LEAST_DETACHED,    60000).
-define(LONGEST_TIMEOUT,   16#ffffffff).

%% Loads the keys that were reserved for the calling process.
-type reloader() :: fun((roost_lease_source:answers(), #request{}) -> term()).

-record(state, {
          reloads = #{} :: #{pid() => roost_nif:cache_id() | stopped},
          log = roost_load_log:new() :: roost_load_log:log()
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


%% Starts one reload of the keys if there is room. If not, a later hit tries again.
-spec reload([roost:key(), ...], #request{}, reloader()) -> ok | too_large.
reload(Keys, #request{cache = Cache} = Request, Reload) ->
    roost_running:require(),
    InWorker = Request#request{job = {reload, time_limit(Request)}},
    case ask_to_start(id_of(Cache), Keys, InWorker, Reload) of
        true ->
            ok;
        false ->
            _ = roost_store:call_running(Cache, {count, skipped_reloads, length(Keys)}),
            ok;
        too_large ->
            too_large
    end.


ask_to_start(Id, Keys, #request{cache = Cache} = Request, Reload) ->
    try
        case has_room(Id) andalso roost_inherit:context(Cache, {Keys, Request}) of
            Refusal when is_atom(Refusal) -> Refusal;
            Context -> gen_server:call(?MODULE, {reload, Id, Keys, Request, Context, Reload})
        end
    catch
        _Class:_Restarting -> false
    end.


id_of(Cache) ->
    case roost_store:call_running(Cache, info) of
        #{id := Id} -> Id;
        stopped -> stopped
    end.


has_room(Id) ->
    Running = lists:sum([ Count || {_Id, Count} <- ets:lookup(?RELOADS, Id) ]),
    Running < application:get_env(roost, max_reloads, 64).


%% Registers the worker of a detached load, which then ends with the application.
-spec supervise_self() -> ok.
supervise_self() ->
    _ = [ link(Pid) || Pid <- [whereis(?MODULE)], is_pid(Pid) ],
    ok.


%% How long a loader may run in the background.
-spec time_limit(#request{}) -> timeout().
time_limit(#request{detach = true, timeout = Timeout}) when is_integer(Timeout) ->
    min(?LONGEST_TIMEOUT, max(?LEAST_DETACHED, ?DETACHED_TIMEOUTS * Timeout));
time_limit(#request{timeout = Timeout}) ->
    Timeout.


%% Logs an exception that no caller gets. A job that died or timed out has been logged already.
-spec report(roost_nif:cache(), reload | detached, term()) -> ok.
report(Cache, Kind, {raise, Class, Reason, Stacktrace}) ->
    case roost_job:is_death(Stacktrace) of
        true -> ok;
        false -> log(Cache, Kind, crashed, roost_load_log:crash(Class, Reason, Stacktrace))
    end;
report(_Cache, _Kind, _Result) ->
    ok.


-spec log(roost_nif:cache(), roost_load_log:kind(), Failure :: term(), unicode:chardata()) -> ok.
log(Cache, Kind, Failure, What) ->
    gen_server:cast(?MODULE, {log, {id_of(Cache), Kind, Failure}, roost_store:label(Cache), What}).


-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ?RELOADS = ets:new(?RELOADS, [named_table]),
    {ok, #state{}}.


-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, boolean(), #state{}}.
handle_call({reload, Id, Keys, Request, Context, Reload}, _From, State) ->
    Work = fun() -> work(Request, Context, Reload) end,
    case has_room(Id) of
        true -> {reply, true, start(roost_server:spawn_link(Work), Id, Keys, Request, State)};
        false -> {reply, false, State}
    end.


%% The keys are reserved here, in the worker's name, so that the hits after this one see it.
start(Worker, Id, Keys, #request{leases = Leases} = Request, #state{reloads = Reloads} = State) ->
    case Worker ! {?MODULE, Leases:reserve(Keys, Worker, Request)} of
        {?MODULE, []} ->
            State;
        {?MODULE, _Reserved} ->
            _ = ets:update_counter(?RELOADS, Id, 1, {Id, 0}),
            State#state{reloads = Reloads#{Worker => Id}}
    end.


work(#request{cache = Cache} = Request, Context, Reload) ->
    roost_inherit:enter(Context),
    receive
        {?MODULE, Reserved} -> report(Cache, reload, Reload(Reserved, Request))
    end.


-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast({log, Topic, Cache, What}, #state{log = Log} = State) ->
    {noreply, State#state{log = roost_load_log:write(Topic, Cache, What, Log)}}.


-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'EXIT', Worker, _Reason}, State) when is_map_key(Worker, State#state.reloads) ->
    {Id, Others} = maps:take(Worker, State#state.reloads),
    _ = ets:update_counter(?RELOADS, Id, -1) =:= 0 andalso ets:delete(?RELOADS, Id),
    {noreply, State#state{reloads = Others}};
handle_info(_Other, State) ->
    {noreply, State}.
