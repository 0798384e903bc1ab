%% @private
%% Reaches the `telemetry' of a host application that has it. A handler can be attached only through
%% that module, so while it is not loaded nobody is listening.
-module(roost_telemetry).

-export([is_loaded/0, has_handler/1, emit/3, span/3]).

-type event() :: [atom(), ...].


-spec is_loaded() -> boolean().
is_loaded() ->
    erlang:function_exported(telemetry, span, 3).


%% This check is too slow to make in a call on a cache.
-spec has_handler(event()) -> boolean().
has_handler(Event) ->
    try
        is_loaded() andalso telemetry:list_handlers(Event) =/= []
    catch
        error:_NotStarted -> false
    end.


%% Handlers are users' code, so they get a process of their own.
-spec emit(event(), map(), map()) -> ok.
emit(Event, Measurements, Metadata) ->
    _ = [ spawn(telemetry, execute, [Event, Measurements, Metadata]) || is_loaded() ],
    ok.


%% `Work' gives its result, and more metadata for the span's stop.
-spec span(event(), map(), fun(() -> {Result, map()})) -> Result.
span(Event, Metadata, Work) ->
    case is_loaded() of
        true -> telemetry:span(Event, Metadata, fun() -> with_metadata(Work(), Metadata) end);
        false -> element(1, Work())
    end.


with_metadata({Result, More}, Metadata) ->
    {Result, maps:merge(Metadata, More)}.
