%% @private
%% Supervises the processes that load in the background: reloads, of which each cache may have
%% `max_reloads', and detached loads. It cuts off those that hang, and tells of those that fail.
-module(roost_refresher).
-behaviour(gen_server).

-export([start_link/0, reload/3, adopt/1, report/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include("../base/roost_internal.hrl").

%% The count of each cache's reloads, in a table so that readers can see for themselves when there is no room.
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
          spans = [] :: [roost_load_span:span()]
         }).
-record(state, {workers = #{} :: #{pid() => #worker{}}, log = roost_load_log:new() :: roost_load_log:log()}).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% Starts one reload of the keys if there is room. If not, a later hit tries again.
-spec reload([roost:key()], #request{}, reloader()) -> ok.
reload([], _Request, _Reload) ->
    ok;
reload(Keys, #request{cache = Cache} = Request, Reload) ->
    roost_running:require(),
    Id = id_of(Cache),
    IsStarted = try
                    has_room(Id) andalso roost_term:is_sendable({Keys, Request}) andalso
                    gen_server:call(?MODULE, {reload, Id, Keys, Request, {roost_worker:context(), Reload}})
                catch
                    _Class:_Restarting -> false
                end,
    IsStarted orelse roost_store:call_running(Cache, {count, skipped_reloads, length(Keys)}),
    ok.


id_of(Cache) ->
    case roost_store:call_running(Cache, info) of #{id := Id} -> Id; stopped -> stopped end.


has_room(Id) ->
    lists:sum([ Running || {_Id, Running} <- ets:lookup(?RELOADS, Id) ]) < application:get_env(roost, max_reloads, 64).


%% Makes the calling process a detached load. Gives its supervisor.
-spec adopt(#request{}) -> pid().
adopt(#request{cache = Cache} = Request) ->
    Limit = limit(Request#request{detach = true}),
    try
        gen_server:call(?MODULE, {adopt, #worker{kind = detached, cache = Cache, id = id_of(Cache), refresh_after = infinity, limit = Limit}}, infinity)
    catch
        exit:_Restarting -> roost_running:is_running() orelse exit(shutdown), timer:sleep(1), adopt(Request)
    end.


limit(#request{detach = true, timeout = Timeout}) when is_integer(Timeout) -> max(?LEAST_DETACHED, ?DETACHED_TIMEOUTS * Timeout);
limit(#request{timeout = Timeout}) -> Timeout.


%% Has the calling worker's result logged, if it is a crash.
-spec report(term()) -> ok.
report({raise, Class, Reason, Stacktrace}) ->
    gen_server:cast(roost_worker:supervisor(), {crashed, self(), roost_load_log:crash(Class, Reason, Stacktrace)});
report(_Result) ->
    ok.


-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ?RELOADS = ets:new(?RELOADS, [named_table]),
    {ok, #state{}}.


-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, boolean() | pid(), #state{}}.
handle_call({reload, Id, Keys, Request, Context}, _From, State) ->
    case has_room(Id) of
        true -> {reply, true, start(Id, Keys, Request, Context, State)};
        false -> {reply, false, State}
    end;
handle_call({adopt, Worker}, {Pid, _Tag}, State) ->
    link(Pid),
    {reply, self(), supervise(Pid, Worker, State)}.


%% The keys are reserved here, in the worker's name, so that the hits after this one see it.
start(Id, Keys, #request{cache = Cache, leases = Leases, refresh_after = Age} = Request, {Context, Reload}, State) ->
    Supervisor = self(),
    Work = fun() ->
                   roost_worker:enter(Context, Supervisor),
                   receive {?MODULE, Answers} -> report(Reload(Answers, Request)) end
           end,
    Pid = proc_lib:spawn_link(Work),
    Reserved = Leases:reserve(Keys, Pid, Request),
    Pid ! {?MODULE, Reserved},
    case Reserved of
        [] ->
            State;
        _ ->
            _ = ets:update_counter(?RELOADS, Id, 1, {Id, 0}),
            Tickets = [ Ticket || {_Key, {load, Ticket}} <- Reserved ],
            supervise(Pid, #worker{kind = reload, cache = Cache, id = Id, refresh_after = Age, tickets = Tickets, limit = limit(Request)}, State)
    end.


supervise(Pid, #worker{limit = Limit} = Worker, #state{workers = Workers} = State) ->
    Timer = case Limit of infinity -> none; _ -> erlang:send_after(Limit, self(), {overdue, Pid}) end,
    State#state{workers = Workers#{Pid => Worker#worker{timer = Timer}}}.


-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast({crashed, Pid, What}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    {noreply, log(map_get(Pid, Workers), crashed, What, State)};
handle_cast(_Other, State) ->
    {noreply, State}.


-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'EXIT', Pid, Reason}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    {noreply, ended(Pid, map_get(Pid, Workers), Reason, State#state{workers = maps:remove(Pid, Workers)})};
handle_info({overdue, Pid}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    exit(Pid, kill),
    {noreply, State#state{workers = Workers#{Pid := (map_get(Pid, Workers))#worker{timer = expired}}}};
handle_info({span, Pid, Span}, #state{workers = Workers} = State) when is_map_key(Pid, Workers) ->
    #worker{spans = Spans} = Worker = map_get(Pid, Workers),
    {noreply, State#state{workers = Workers#{Pid := Worker#worker{spans = if Span =:= ended -> tl(Spans); true -> [Span | Spans] end}}}};
handle_info(_Other, State) ->
    {noreply, State}.


ended(Pid, #worker{kind = Kind, cache = Cache, id = Id, timer = Timer} = Worker, Reason, State) ->
    _ = is_reference(Timer) andalso erlang:cancel_timer(Timer),
    Kind =:= reload andalso ets:update_counter(?RELOADS, Id, -1) =:= 0 andalso ets:delete(?RELOADS, Id),
    roost_load_span:abandon(Worker#worker.spans, Reason),
    _ = [ roost_store:call_running(Cache, {abandon_reload, Ticket, Pid, Worker#worker.refresh_after}) || Reason =/= normal, Ticket <- Worker#worker.tickets ],
    case {Reason, Timer} of
        {normal, _} -> State;
        {_, expired} -> log(Worker, cut_off, io_lib:format("was cut off after ~w ms", [Worker#worker.limit]), State);
        _ -> log(Worker, died, roost_load_log:crash(exit, Reason, []), State)
    end.


log(#worker{kind = Kind, cache = Cache, id = Id}, Failure, What, #state{log = Log} = State) ->
    State#state{log = roost_load_log:write({Id, Kind, Failure}, Cache, What, Log)}.
