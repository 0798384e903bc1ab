%% @private
%% Runs a user's loader: in the calling process, or as a job of a worker.
-module(roost_loader).

-export([run/3, is_private/1, invoke/2, result/1]).

-export_type([outcome/0, load/0]).

%% This function is inlined, since every miss runs it.
-compile({inline, [load_in_span/2]}).

-include("../base/roost_internal.hrl").

%% A loader may be what kills its process, so it is started only this many times.
-define(MOST_RUNS, 5).

%% `absent' is for a key that a batch loader left out.
-type outcome() :: {store, term(), #write{}} |
                   {ok, term()} |
                   {error, term()} |
                   {raise, error | exit | throw, term(), erlang:stacktrace()} |
                   absent.

%% A load in the process's context. roost_nested makes a set of its keys, and adds a function for
%% each of them that the loader writes itself. Those get the options that the loader returns.
-type load() :: {roost_nif:cache(),
                 [roost:key()] | #{roost:key() => []},
                 #write{},
                 [fun((#write{}) -> term())]}.


%% Whether the caller's loads may read uncommitted data, and so must be neither stored nor shared.
-spec is_private(#request{}) -> boolean().
is_private(#request{is_private = IsPrivate}) ->
    IsPrivate orelse roost_transaction:is_open().


%% Runs the loader under the leases `Held'. Gives its outcome and the microseconds it took.
-spec run([roost:key()], #request{}, roost_cycle:held()) -> {outcome(), non_neg_integer()}.
run(Keys, #request{kind = Kind} = Request, Held) ->
    case roost_cycle:is_any_own(Held) of
        true -> {{error, cycle}, 0};
        false when Kind =:= one -> timed({key, hd(Keys)}, Request, Held);
        false -> timed({keys, Keys}, Request, Held)
    end.


timed(Subject, Request, Held) ->
    Outer = roost_cycle:enter(Held),
    Started = os:perf_counter(),
    Outcome = try
                  load_in_span(Subject, Request)
              catch
                  Class:Reason:Stacktrace -> {raise, Class, Reason, Stacktrace}
              end,
    Elapsed = max(0, os:perf_counter() - Started),
    Micros = erlang:convert_time_unit(Elapsed, perf_counter, microsecond),
    roost_cycle:leave(Outer),
    {Outcome, Micros}.


load_in_span({Name, Keys} = Subject, #request{cache = Cache} = Request) ->
    roost_running:require(),
    case roost_telemetry:is_loaded() of
        true ->
            Load = fun() -> with_result(load(Subject, Request, ?MOST_RUNS)) end,
            Metadata = #{cache => roost_store:label(Cache), Name => Keys},
            roost_telemetry:span([roost, load], Metadata, Load);
        false ->
            load(Subject, Request, ?MOST_RUNS)
    end.


with_result({store, _Value, _Write} = Outcome) -> {Outcome, #{result => ok}};
with_result({ok, _Value} = Outcome) -> {Outcome, #{result => ignore}};
with_result({error, _Reason} = Outcome) -> {Outcome, #{result => error}}.


load(Subject, #request{job = none} = Request, _Runs) ->
    load(Subject, Request);
load(Subject, #request{job = {Kind, Limit}, cache = Cache} = Request, Runs) ->
    case roost_job:run(fun() -> load(Subject, Request) end, Limit, linger) of
        too_large ->
            load(Subject, Request);
        {died, killed} when Kind =:= detached, Runs > 1 ->
            count_abandoned(Subject, Cache),
            load(Subject, Request, Runs - 1);
        {died, Reason} when Kind =:= detached ->
            %% The waiters must not take over, since each would die the same way.
            exit(Reason);
        {died, Reason} = Ending ->
            count_abandoned(Subject, Cache),
            roost_refresher:log(Cache, Kind, died, roost_load_log:crash(exit, Reason, [])),
            roost_job:raise(Ending);
        timeout ->
            count_abandoned(Subject, Cache),
            What = io_lib:format("was cut off after ~w ms", [Limit]),
            roost_refresher:log(Cache, Kind, cut_off, What),
            roost_job:raise(timeout);
        Ending ->
            roost_job:result(Ending)
    end.


count_abandoned({key, Key}, Cache) ->
    count_abandoned({keys, [Key]}, Cache);
count_abandoned({keys, Keys}, Cache) ->
    _ = roost_store:call_running(Cache, {count, abandoned_loads, length(Keys)}),
    ok.


load({key, Key}, #request{loader = Loader} = Request) ->
    in_context([Key], Request, fun() -> classify(invoke(Loader, Key), "Value", Request) end);
load({keys, Keys}, #request{loader = Loader} = Request) ->
    in_context(Keys, Request, fun() -> classify(with_map(Loader(Keys)), "Map", Request) end).


in_context(Keys, #request{cache = Cache, write = Write}, Load) ->
    Run = fun() -> amend_own_writes(Load(), Write) end,
    roost_context:within(#context.loads, {Cache, Keys, Write, []}, Run).


amend_own_writes({store, _Value, Write} = Outcome, OfFetch) when Write =/= OfFetch ->
    _ = [ Amend(Write)
          || [{_Cache, _Keys, _Write, Amends} | _] <- [roost_context:read(#context.loads)],
             Amend <- lists:reverse(Amends) ],
    Outcome;
amend_own_writes(Outcome, _OfFetch) ->
    Outcome.


-spec invoke(roost:loader(), term()) -> term().
invoke({Module, Function, Args}, _Key) -> apply(Module, Function, Args);
invoke(Loader, _Key) when is_function(Loader, 0) -> Loader();
invoke(Loader, Key) -> Loader(Key).


with_map({Tag, Other} = Result) when Tag =/= error, not is_map(Other) ->
    roost_error:bad_result(Result, "Map");
with_map({ok, Other, _Options} = Result) when not is_map(Other) ->
    roost_error:bad_result(Result, "Map");
with_map(Result) ->
    Result.


classify({ok, Value}, _Noun, #request{write = Write}) ->
    {store, Value, Write};
classify({ok, Value, Options}, _Noun, #request{write = OfFetch}) ->
    {store, Value, roost_options:write(Options, OfFetch)};
classify({ignore, Value}, _Noun, _Request) ->
    {ok, Value};
classify({error, _Reason} = Error, _Noun, _Request) ->
    Error;
classify(Other, Noun, _Request) ->
    roost_error:bad_result(Other, Noun).


%% What a caller of `fetch' gets of an outcome.
-spec result(outcome()) -> {ok, term()} | {error, term()}.
result({store, Value, _Options}) -> {ok, Value};
result({raise, Class, Reason, Stacktrace}) -> erlang:raise(Class, Reason, Stacktrace);
result({_Tag, _Term} = Result) -> Result.
