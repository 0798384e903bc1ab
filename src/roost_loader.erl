%% @private
%% Runs a user's loader in the calling process, and ends its lease with what came of it.
-module(roost_loader).

-export([run/2, run_batch/3, settle/4, result/1]).

-export_type([outcome/0]).

-include("roost_internal.hrl").

%% `absent' is for a key that a batch loader left out.
-type outcome() :: {store, term(), roost_options:write()} |
                   {ok, term()} |
                   {error, term()} |
                   {raise, error | exit | throw, term(), erlang:stacktrace()} |
                   absent.


%% Runs the loader of one key, under the leases `Held'. Gives its outcome and the microseconds it took.
-spec run(#request{}, roost_cycle:held()) -> {outcome(), non_neg_integer()}.
run(#request{key = Key} = Request, Held) ->
    unless_own({key, Key}, Request, Held).


-spec run_batch([roost:key()], #request{}, roost_cycle:held()) -> {outcome(), non_neg_integer()}.
run_batch(Keys, Request, Held) ->
    unless_own({keys, Keys}, Request, Held).


unless_own(Subject, Request, Held) ->
    case roost_cycle:is_any_own(Held) of
        true -> {{error, cycle}, 0};
        false -> timed(Subject, Request, Held)
    end.


timed(Subject, #request{cache = Cache} = Request, Held) ->
    Outer = roost_cycle:enter(Held),
    Started = os:perf_counter(),
    Outcome = try
                  roost_sup:is_running() orelse roost_error:not_started(),
                  case roost_telemetry:watches_loads() of
                      true -> roost_telemetry:load(Cache, Subject, fun() -> load(Subject, Request) end);
                      false -> load(Subject, Request)
                  end
              catch
                  Class:Reason:Stacktrace -> {raise, Class, Reason, Stacktrace}
              end,
    Micros = erlang:convert_time_unit(max(0, os:perf_counter() - Started), perf_counter, microsecond),
    roost_cycle:leave(Outer),
    {Outcome, Micros}.


load({key, Key}, #request{loader = Loader} = Request) -> classify(invoke(Loader, Key), "Value", Request);
load({keys, Keys}, #request{loader = Loader} = Request) -> classify(with_map(Loader(Keys)), "Map", Request).


invoke({Module, Function, Args}, _Key) -> apply(Module, Function, Args);
invoke(Loader, _Key) when is_function(Loader, 0) -> Loader();
invoke(Loader, Key) -> Loader(Key).


with_map({Tag, Other} = Result) when Tag =/= error, not is_map(Other) -> roost_error:bad_result(Result, "Map");
with_map({ok, Other, _Options} = Result) when not is_map(Other) -> roost_error:bad_result(Result, "Map");
with_map(Result) -> Result.


classify({ok, Value}, _Noun, #request{ttl = Ttl, tags = Tags}) ->
    {store, Value, {Ttl, Tags}};
classify({ok, Value, Options}, _Noun, #request{ttl = Ttl, tags = Tags}) ->
    case roost_options:write(Options) of
        {default, MoreTags} -> {store, Value, {Ttl, MoreTags ++ Tags}};
        {OwnTtl, MoreTags} -> {store, Value, {OwnTtl, MoreTags ++ Tags}}
    end;
classify({ignore, Value}, _Noun, _Request) ->
    {ok, Value};
classify({error, _Reason} = Error, _Noun, _Request) ->
    Error;
classify(Other, Noun, _Request) ->
    roost_error:bad_result(Other, Noun).


%% Stores the value if there is one, ends the lease, and passes the outcome to any waiters.
-spec settle(#request{}, roost_nif:ticket(), {outcome() | retry, non_neg_integer()}, load | reload) -> ok.
settle(#request{cache = Cache, key = Key}, Ticket, {{store, Value, {Ttl, Tags}}, Micros}, _Kind) ->
    Sharing = roost_native:call_running(commit, [Cache, Key, Value, Ttl, Tags, Ticket, Micros]),
    share(Sharing, Ticket, {ok, Value});
settle(#request{cache = Cache, refresh_after = Age}, Ticket, {Outcome, Micros}, Kind) ->
    RetryAfter = case Kind of reload -> Age; load -> none end,
    Failed = is_tuple(Outcome) andalso element(1, Outcome) =/= ok,
    share(roost_native:call_running(release, [Cache, Ticket, Micros, Failed, RetryAfter]), Ticket, Outcome).


share(unshared, _Ticket, _Outcome) ->
    ok;
share(stopped, Ticket, _Outcome) ->
    roost_pool:finish(Ticket, {error, stopped}, false);
share(Sharing, Ticket, Outcome) ->
    case roost_term:is_sendable(Outcome) of
        true -> roost_pool:finish(Ticket, Outcome, Sharing =:= suspect);
        false -> roost_pool:finish(Ticket, retry, false)
    end.


%% What a caller of `fetch' gets of an outcome.
-spec result(outcome()) -> {ok, term()} | {error, term()}.
result({store, Value, _Options}) -> {ok, Value};
result({raise, Class, Reason, Stacktrace}) -> erlang:raise(Class, Reason, Stacktrace);
result({_Tag, _Term} = Result) -> Result.
