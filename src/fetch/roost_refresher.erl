%% @private
%% Supervises the processes that load in the background: reloads, of which each cache may have
%% `max_reloads', and detached loads. It cuts off those that hang, and tells of those that fail.
-module(roost_refresher).
-behaviour(roost_server).

-export([start_link/0, reload/3, adopt/1, report/1, report/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include("../base/roost_internal.hrl").

%% The count of each cache's reloads, in a table so that readers can see for themselves when there
%% is no room.
-define(RELOADS, roost_reloads).

%% A detached load is meant to outlast its timeout, but not for ever.
-define(DETACHED_TIMEOUTS, 10).
-define(LEAST_DETACHED,    60000).

%% Loads the keys that were reserved for the calling process.
-type reloader() :: fun((roost_lease_source:answers(), #request{}) -> term()).

-record(worker, {
          kind :: reload | detached,
          cache :: roost_nif:cache(),
          id :: roost_nif:cache_id() | stopped,
          refresh_after :: roost_nif:refresh_after(),
          tickets = [] :: [roost_nif:ticket()],
          limit :: timeout(),
          timer = none :: reference() | none | expired,
          %% Those that it has started and not ended, innermost first.
          spans = [] :: [roost_telemetry:span()]
         }).
-record(state, {
          workers = #{} :: #{pid() => #worker{}},
          log = roost_load_log:new() :: roost_load_log:log()
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


%% Starts one reload of the keys if there is room. If not, a later hit tries again.
-spec reload([roost:key(), ...], #request{}, reloader()) -> ok | too_large.
reload(Keys, #request{cache = Cache} = Request, Reload) ->
    roost_running:require(),
    case ask_to_start(id_of(Cache), Keys, Request, Reload) of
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
        case has_room(Id) andalso roost_worker:context(Cache, {Keys, Request}) of
            Refusal when is_atom(Refusal) -> Refusal;
            Context -> gen_server:call(?MODULE, {reload, Id, Keys, Request, {Context, Reload}})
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
    running_reloads(Id) < application:get_env(roost, max_reloads, 64).


running_reloads(Id) ->
    case ets:lookup(?RELOADS, Id) of
        [{_Id, Running}] -> Running;
        [] -> 0
    end.


%% Makes the calling process a detached load. Gives its supervisor.
-spec adopt(#request{}) -> pid().
adopt(#request{cache = Cache} = Request) ->
    Limit = limit(Request#request{detach = true}),
    try
        Worker = #worker{
                   kind = detached,
                   cache = Cache,
                   id = id_of(Cache),
                   refresh_after = infinity,
                   limit = Limit
                  },
        gen_server:call(?MODULE, {adopt, Worker}, infinity)
    catch
        exit:_Restarting -> adopt_after_restart(Request)
    end.


adopt_after_restart(Request) ->
    case roost_running:is_running() of
        true ->
            timer:sleep(1),
            adopt(Request);
        false ->
            exit(shutdown)
    end.


limit(#request{detach = true, timeout = Timeout}) when is_integer(Timeout) ->
    max(?LEAST_DETACHED, ?DETACHED_TIMEOUTS * Timeout);
limit(#request{timeout = Timeout}) ->
    Timeout.


%% Has the calling worker's result logged, if it is a crash.
-spec report(term()) -> ok.
report({raise, Class, Reason, Stacktrace}) ->
    What = roost_load_log:crash(Class, Reason, Stacktrace),
    gen_server:cast(roost_worker:supervisor(), {crashed, self(), What});
report(_Result) ->
    ok.


%% As report/1, for a reload that its caller has run.
-spec report(term(), roost_nif:cache()) -> ok.
report({raise, Class, Reason, Stacktrace}, Cache) ->
    What = roost_load_log:crash(Class, Reason, Stacktrace),
    gen_server:cast(?MODULE, {reload_crashed, id_of(Cache), roost_store:label(Cache), What});
report(_Result, _Cache) ->
    ok.


-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ?RELOADS = ets:new(?RELOADS, [named_table]),
    {ok, #state{}}.


-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, boolean() | pid(), #state{}}.
handle_call({reload, Id, Keys, Request, Job}, _From, State) ->
    case has_room(Id) of
        true -> {reply, true, start(Id, Keys, Request, Job, State)};
        false -> {reply, false, State}
    end;
handle_call({adopt, Worker}, {Pid, _Tag}, State) ->
    link(Pid),
    {reply, self(), supervise(Pid, Worker, State)}.


%% The keys are reserved here, in the worker's name, so that the hits after this one see it.
start(Id, Keys, #request{leases = Leases} = Request, Job, State) ->
    Supervisor = self(),
    Pid = proc_lib:spawn_link(fun() -> work(Job, Request, Supervisor) end),
    Reserved = Leases:reserve(Keys, Pid, Request),
    Pid ! {?MODULE, Reserved},
    case Reserved of
        [] ->
            State;
        _ ->
            _ = ets:update_counter(?RELOADS, Id, 1, {Id, 0}),
            supervise(Pid, reload_worker(Id, Reserved, Request), State)
    end.


work({Context, Reload}, Request, Supervisor) ->
    roost_worker:enter(Context, Supervisor),
    receive
        {?MODULE, Reserved} -> report(Reload(Reserved, Request))
    end.


reload_worker(Id, Reserved, #request{cache = Cache, refresh_after = Age} = Request) ->
    #worker{
      kind = reload,
      cache = Cache,
      id = Id,
      refresh_after = Age,
      tickets = [ Ticket || {_Key, {load, Ticket}} <- Reserved ],
      limit = limit(Request)
     }.


supervise(Pid, #worker{limit = infinity} = Worker, State) ->
    put_worker(Pid, Worker, State);
supervise(Pid, #worker{limit = Limit} = Worker, State) ->
    Timer = erlang:send_after(Limit, self(), {overdue, Pid}),
    put_worker(Pid, Worker#worker{timer = Timer}, State).


put_worker(Pid, Worker, #state{workers = Workers} = State) ->
    State#state{workers = Workers#{Pid => Worker}}.


-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast({crashed, Pid, What}, State) when is_map_key(Pid, State#state.workers) ->
    Worker = map_get(Pid, State#state.workers),
    {noreply, log(Worker, crashed, What, State)};
handle_cast({reload_crashed, Id, Cache, What}, #state{log = Log} = State) ->
    {noreply, State#state{log = roost_load_log:write({Id, reload, crashed}, Cache, What, Log)}};
handle_cast(_Other, State) ->
    {noreply, State}.


-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'EXIT', Pid, Reason}, State) when is_map_key(Pid, State#state.workers) ->
    {Worker, Others} = maps:take(Pid, State#state.workers),
    {noreply, ended(Pid, Worker, Reason, State#state{workers = Others})};
handle_info({overdue, Pid}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    exit(Pid, kill),
    Worker = map_get(Pid, Workers),
    {noreply, put_worker(Pid, Worker#worker{timer = expired}, State)};
handle_info({span, Pid, Span}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    Worker = note_span(Span, map_get(Pid, Workers)),
    {noreply, put_worker(Pid, Worker, State)};
handle_info(_Other, State) ->
    {noreply, State}.


note_span(ended, #worker{spans = Spans} = Worker) -> Worker#worker{spans = tl(Spans)};
note_span(Span, #worker{spans = Spans} = Worker) -> Worker#worker{spans = [Span | Spans]}.


ended(Pid, Worker, Reason, State) ->
    cancel_timer(Worker),
    free_room(Worker),
    roost_load_span:abandon(Worker#worker.spans, Reason),
    case Reason of
        normal ->
            State;
        _ ->
            abandon_leases(Pid, Worker),
            log_death(Worker, Reason, State)
    end.


cancel_timer(#worker{timer = Timer}) when is_reference(Timer) ->
    _ = erlang:cancel_timer(Timer),
    ok;
cancel_timer(_Worker) ->
    ok.


free_room(#worker{kind = reload, id = Id}) ->
    case ets:update_counter(?RELOADS, Id, -1) of
        0 -> ets:delete(?RELOADS, Id);
        _StillRunning -> true
    end;
free_room(#worker{kind = detached}) ->
    true.


abandon_leases(Pid, #worker{cache = Cache, tickets = Tickets, refresh_after = Age}) ->
    Abandon = fun(Ticket) ->
                      roost_store:call_running(Cache, {abandon_reload, Ticket, Pid, Age})
              end,
    lists:foreach(Abandon, Tickets).


log_death(#worker{timer = expired, limit = Limit} = Worker, _Reason, State) ->
    log(Worker, cut_off, io_lib:format("was cut off after ~w ms", [Limit]), State);
log_death(Worker, Reason, State) ->
    log(Worker, died, roost_load_log:crash(exit, Reason, []), State).


log(#worker{kind = Kind, cache = Cache, id = Id}, Failure, What, #state{log = Log} = State) ->
    State#state{log = roost_load_log:write({Id, Kind, Failure}, Cache, What, Log)}.
