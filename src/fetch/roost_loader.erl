%% @private
%% Runs a user's loader in the calling process.
-module(roost_loader).

-export([run/3, invoke/2, result/1]).

-export_type([outcome/0]).

%% Every miss runs it.
-compile({inline, [load_in_span/2]}).

-include("../base/roost_internal.hrl").

%% `absent' is for a key that a batch loader left out.
-type outcome() :: {store, term(), #write{}} |
                   {ok, term()} |
                   {error, term()} |
                   {raise, error | exit | throw, term(), erlang:stacktrace()} |
                   absent.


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


load_in_span(Subject, #request{cache = Cache} = Request) ->
    roost_running:require(),
    case roost_load_span:is_watched() of
        true -> roost_load_span:run(Cache, Subject, fun() -> load(Subject, Request) end);
        false -> load(Subject, Request)
    end.


load({key, Key}, #request{loader = Loader} = Request) ->
    classify(invoke(Loader, Key), "Value", Request);
load({keys, Keys}, #request{loader = Loader} = Request) ->
    classify(with_map(Loader(Keys)), "Map", Request).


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


classify({ok, Value}, _Noun, #request{write = Write} = Request) ->
    warn_of_refresh(Request),
    {store, Value, Write};
classify({ok, Value, Options}, _Noun, #request{write = OfFetch} = Request) ->
    Write = roost_options:write(Options, OfFetch),
    %% A loader may well give some values a short life, such as those for rows that are missing.
    case Write#write.ttl =:= OfFetch#write.ttl of
        true -> warn_of_refresh(Request);
        false -> ok
    end,
    {store, Value, Write};
classify({ignore, Value}, _Noun, _Request) ->
    {ok, Value};
classify({error, _Reason} = Error, _Noun, _Request) ->
    Error;
classify(Other, Noun, _Request) ->
    roost_error:bad_result(Other, Noun).


%% A fetch with no times of its own has those that were checked when its cache started.
warn_of_refresh(#request{refresh_after = default, write = #write{ttl = default}}) ->
    ok;
warn_of_refresh(#request{cache = Cache, refresh_after = OwnAge, write = #write{ttl = OwnTtl}}) ->
    case roost_store:call_running(Cache, default_times) of
        {Age, Ttl} ->
            Warnings = roost_warnings:of_refresh(or_else(OwnAge, Age), or_else(OwnTtl, Ttl)),
            _ = [ roost_log:warn_once(Cache, ["in a fetch, ", Warning]) || Warning <- Warnings ],
            ok;
        stopped ->
            ok
    end.


or_else(Unset, Default) when Unset =:= default; Unset =:= keep -> Default;
or_else(Given, _Default) -> Given.


%% What a caller of `fetch' gets of an outcome.
-spec result(outcome()) -> {ok, term()} | {error, term()}.
result({store, Value, _Options}) -> {ok, Value};
result({raise, Class, Reason, Stacktrace}) -> erlang:raise(Class, Reason, Stacktrace);
result({_Tag, _Term} = Result) -> Result.
