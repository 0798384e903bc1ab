%% @private
%% Reaches the `telemetry' of a host application that has it. Handlers can only be attached through
%% that module and its application, so while either is absent nobody is listening.
-module(roost_telemetry).

-export([emit/3, is_running/0, may_have_handler/1]).
-export([span/3, new_span/1, run_span/3, abandon_span/3, millis_since/1]).

-export_type([span/0]).

-type event() :: [atom(), ...].
-opaque span() :: {Metadata :: map(), Started :: integer()}.


%% Handlers are users' code, so they get a process of their own.
-spec emit(event(), map(), map()) -> ok.
emit(Event, Measurements, Metadata) ->
    case is_running() of
        true ->
            _ = spawn(fun() -> telemetry:execute(Event, Measurements, Metadata) end),
            ok;
        false ->
            ok
    end.


%% A span that another process can end, if the one that runs it is killed.
-spec new_span(map()) -> span().
new_span(Metadata) ->
    {Metadata#{telemetry_span_context => make_ref()}, erlang:monotonic_time()}.


-spec run_span(event(), span(), fun(() -> {Result, map()})) -> Result.
run_span(Event, {Metadata, _Started}, Work) ->
    span(Event, Metadata, Work).


%% `Work' gives its result, and more metadata for the span's stop.
-spec span(event(), map(), fun(() -> {Result, map()})) -> Result.
span(Event, Metadata, Work) ->
    case erlang:function_exported(telemetry, span, 3) andalso may_have_handler(events(Event)) of
        true -> telemetry:span(Event, Metadata, fun() -> with_metadata(Work(), Metadata) end);
        false -> element(1, Work())
    end.


events(Event) ->
    [ Event ++ [Part] || Part <- [stop, start, exception] ].


with_metadata({Result, More}, Metadata) ->
    {Result, maps:merge(Metadata, More)}.


-spec abandon_span(event(), span(), Reason :: term()) -> ok.
abandon_span(Event, {Metadata, Started}, Reason) ->
    Now = erlang:monotonic_time(),
    emit(Event ++ [exception],
         #{duration => Now - Started, monotonic_time => Now},
         Metadata#{kind => exit, reason => Reason, stacktrace => []}).


-spec millis_since(span()) -> integer().
millis_since({_Metadata, Started}) ->
    erlang:convert_time_unit(erlang:monotonic_time() - Started, native, millisecond).


%% Until its table's process runs, the library logs a warning for each event and each lookup.
%% A version without that module can't be asked, and is taken to be running.
-spec is_running() -> boolean().
is_running() ->
    erlang:module_loaded(telemetry) andalso
    (whereis(telemetry_handler_table) =/= undefined orelse
     code:ensure_loaded(telemetry_handler_table) =/= {module, telemetry_handler_table}).


%% The library has no quick public way to ask, so where its own lookup is not to be had the answer
%% is yes. That lookup fails without a word when the library is not running.
-spec may_have_handler([event()]) -> boolean().
may_have_handler(Events) ->
    try
        erlang:module_loaded(telemetry) andalso
        has_any_handler(persistent_term:get(telemetry, named_table), Events)
    catch
        error:_ -> is_running()
    end.


has_any_handler(_Storage, []) ->
    false;
has_any_handler(Storage, [Event | Rest]) ->
    has_handler(Storage, Event) orelse has_any_handler(Storage, Rest).


%% From version 1.4 a running library has that persistent term; before, it has a named table.
has_handler(named_table, Event) -> ets:member(telemetry_handler_table, Event);
has_handler(_Storage, Event) -> telemetry_handler_table:list_for_event(Event) =/= [].
