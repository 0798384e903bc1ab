%% @private
%% Events for a host application that has `telemetry'. Handlers can only be attached through that
%% module and its application, so while either is absent nobody is listening.
-module(roost_telemetry).
-behaviour(gen_server).

-export([watches_loads/0, load/3, abandon/2, label/1, emit/3, start_link/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).
-export_type([span/0]).

-define(COUNTERS, [hits, misses, evictions, expirations, loads, load_failures, load_time_us, shared_loads, abandoned_loads, skipped_reloads, too_large, dropped_notices, zero_copy_hits, cluster_gaps]).

-define(LOAD_EVENTS,  [[roost, load, stop], [roost, load, start], [roost, load, exception]]).
-define(STATS_EVENTS, [[roost, stats], [roost, activity]]).

%% The stats of each named cache at its last event.
-type counts() :: #{roost_nif:cache_id() => map()}.
-opaque span() :: {Metadata :: map(), Started :: integer()}.


%% Runs a load inside the span `[roost, load]'.
-spec load(roost_nif:cache(), {key | keys, term()}, fun(() -> Outcome)) -> Outcome when Outcome :: roost_loader:outcome().
load(Cache, {Name, Subject}, Load) ->
    Supervisor = roost_worker:supervisor(),
    %% A supervisor may have to end the span, and so needs the context that the library would make up.
    Metadata = maps:from_list([{cache, label(Cache)}, {Name, Subject} | [ {telemetry_span_context, make_ref()} || is_pid(Supervisor) ]]),
    Spanned = fun() -> Outcome = Load(), {Outcome, Metadata#{result => result(Outcome)}} end,
    _ = is_pid(Supervisor) andalso (Supervisor ! {span, self(), {Metadata, erlang:monotonic_time()}}),
    try
        telemetry:span([roost, load], Metadata, Spanned)
    after
        is_pid(Supervisor) andalso (Supervisor ! {span, self(), ended})
    end.


%% Ends the spans of a worker that died. Handlers are users' code, so they get a process of their own.
-spec abandon([span()], Reason :: term()) -> ok.
abandon(Spans, Reason) ->
    End = fun({Metadata, Started}) ->
                  Now = erlang:monotonic_time(),
                  telemetry:execute([roost, load, exception], #{duration => Now - Started, monotonic_time => Now}, Metadata#{kind => exit, reason => Reason, stacktrace => []})
          end,
    _ = Spans =/= [] andalso spawn(lists, foreach, [End, Spans]),
    ok.


%% As abandon/2, it runs the handlers in a process of their own.
-spec emit([atom(), ...], map(), map()) -> ok.
emit(Event, Measurements, Metadata) ->
    _ = is_running() andalso spawn(fun() -> telemetry:execute(Event, Measurements, Metadata) end),
    ok.


%% A named cache goes by its name, as in its stats, however the caller reached it.
-spec label(roost_nif:cache()) -> roost_nif:cache().
label(Name) when is_atom(Name) ->
    Name;
label(Handle) ->
    case roost_store:call_running(info, [Handle]) of
        #{name := Name} -> Name;
        _ -> Handle
    end.


result({store, _Value, _Options}) -> ok;
result({ok, _Value}) -> ignore;
result({error, _Reason}) -> error.


%% Until its table's process runs, the library logs a warning for each event and each lookup.
%% A version without that module can't be asked, and is taken to be running.
is_running() ->
    erlang:module_loaded(telemetry) andalso
    (whereis(telemetry_handler_table) =/= undefined orelse
     code:ensure_loaded(telemetry_handler_table) =/= {module, telemetry_handler_table}).


%% A span costs more than the rest of a miss, even with no handler. The library has no quick public
%% way to ask for one, so where its own lookup is not to be had the span is always emitted.
-spec watches_loads() -> boolean().
watches_loads() ->
    erlang:module_loaded(telemetry) andalso may_have_handler(?LOAD_EVENTS) andalso erlang:function_exported(telemetry, span, 3).


%% These lookups fail without a word when the library is not running, which spares each miss is_running/0.
may_have_handler(Events) ->
    Storage = persistent_term:get(telemetry, named_table),
    try
        has_any_handler(Storage, Events)
    catch
        error:_ -> is_running()
    end.


has_any_handler(_Storage, []) -> false;
has_any_handler(Storage, [Event | Rest]) ->
    has_handler(Storage, Event) orelse has_any_handler(Storage, Rest).


%% From version 1.4 a running library has that persistent term; before, it has a named table.
has_handler(named_table, Event) -> ets:member(telemetry_handler_table, Event);
has_handler(_Storage, Event) -> telemetry_handler_table:list_for_event(Event) =/= [].


%% Starts the process that emits `[roost, stats]' and `[roost, activity]'.
-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


-spec init([]) -> {ok, counts(), timeout()}.
init([]) ->
    {ok, maps:from_list([ {Id, Stats} || {Id, _Name, Stats} <- all_stats() ]), interval()}.


-spec handle_call(term(), gen_server:from(), counts()) -> {reply, {error, unknown_call}, counts(), timeout()}.
handle_call(_Request, _From, Counts) ->
    {reply, {error, unknown_call}, Counts, interval()}.


-spec handle_cast(term(), counts()) -> {noreply, counts(), timeout()}.
handle_cast(_Request, Counts) ->
    {noreply, Counts, interval()}.


-spec handle_info(term(), counts()) -> {noreply, counts(), timeout()}.
handle_info(timeout, Counts) ->
    case watches_stats() of
        true -> {noreply, maps:from_list([ {Id, emit_stats(Name, Stats, maps:get(Id, Counts, #{}))} || {Id, Name, Stats} <- all_stats() ]), interval()};
        false -> {noreply, Counts, interval()}
    end;
handle_info(_Other, Counts) ->
    {noreply, Counts, interval()}.


watches_stats() ->
    is_running() andalso
    may_have_handler(?STATS_EVENTS) andalso
    erlang:function_exported(telemetry, execute, 3).


all_stats() ->
    [ {Id, Name, Stats} || Name <- roost_nif:names(), {Handle, #{id := Id}} <- [roost_store:info(Name)], #{} = Stats <- [roost_store:call_running(stats, [Handle])] ].


emit_stats(Name, Stats, Earlier) ->
    telemetry:execute([roost, stats], maps:filter(fun(_Stat, Value) -> is_number(Value) end, Stats), #{cache => Name}),
    Gains = maps:map(fun(Stat, Count) -> Count - maps:get(Stat, Earlier, 0) end, maps:with(?COUNTERS, Stats)),
    telemetry:execute([roost, activity], Gains, #{cache => Name}),
    Stats.


interval() ->
    application:get_env(roost, stats_interval, 10000).
