%% @private
%% One function of the `warm' option, as its cache's owner keeps it. Each run has a process of its
%% own, and the next starts only when that has ended.
-module(roost_warmer).

-export([new/3, start/1, request/2, handle/2, stop/1, last_result/1, status/1, is_running_for/1]).

-export_type([warmer/0, options/0, status/0]).

-include_lib("kernel/include/logger.hrl").

-define(SPAN, [roost, warm]).

%% In the dictionary of a run's process.
-define(WARMING, '$roost_warming').

%% A run whose fill was cut short is followed by another after this long, and then twice as long
%% each time, up to a minute. A start waits for a few of those.
-define(FIRST_RERUN,    50).
-define(LONGEST_RERUN,  60000).
-define(AWAITED_RERUNS, 3).

-type options() :: #{
                     call := {module(), atom(), [term()]},
                     every := timeout(),
                     await := boolean(),
                     timeout := timeout(),
                     retry := timeout(),
                     required := boolean()
                    }.
-type result() :: ok | {error, term()}.

%% The failure is described in words, which hold no key or value.
-type last() :: #{
                  started_at := Unix :: integer(),
                  duration := Millis :: integer(),
                  failure := binary() | none
                 }.
-type status() :: #{function := mfa(), is_running := boolean(), last := last() | none}.

-record(run, {
          pid :: pid(),
          started_at :: integer(),
          span :: roost_telemetry:span(),
          callers :: [gen_server:from()],
          %% Its result and what to log, once that is known.
          ending = none :: {result(), unicode:chardata() | none} | none,
          has_ended_span = false :: boolean()
         }).
-record(warmer, {
          name :: atom(),
          handle :: roost:handle(),
          options :: options(),
          run = none :: #run{} | none,
          %% Ends the run if there is one, and else starts the next.
          timer = none :: reference() | none,
          %% Those who have asked for a run that has yet to start.
          waiting = [] :: [gen_server:from()],
          %% How many runs in a row were cut short.
          interruptions = 0 :: non_neg_integer(),
          last = none :: {result(), last()} | none
         }).

-opaque warmer() :: #warmer{}.


-spec new(atom(), roost:handle(), options()) -> warmer().
new(Name, Handle, Options) ->
    #warmer{name = Name, handle = Handle, options = Options}.


%% The caller must trap exits, and pass its messages to handle/2.
-spec start(warmer()) -> warmer().
start(#warmer{run = none, name = Name, options = #{call := Call, timeout := Timeout}} = Warmer) ->
    Owner = self(),
    Span = roost_telemetry:new_span(#{cache => Name, function => function(Warmer)}),
    Pid = spawn_link(fun() -> run(Owner, Name, Call, Span) end),
    Run = #run{
            pid = Pid,
            started_at = os:system_time(millisecond),
            span = Span,
            callers = Warmer#warmer.waiting
           },
    set_timer(Timeout, Warmer#warmer{run = Run, waiting = []});
start(Running) ->
    Running.


%% Has the result of a run that starts after now sent to a caller.
-spec request(gen_server:from(), warmer()) -> warmer().
request(From, #warmer{waiting = Waiting} = Warmer) ->
    start(Warmer#warmer{waiting = [From | Waiting]}).


%% Whether the calling process is a run of one of that owner's warmers.
-spec is_running_for(Owner :: pid()) -> boolean().
is_running_for(Owner) ->
    get(?WARMING) =:= Owner.


run(Owner, Name, {Module, Function, Args}, Span) ->
    put(?WARMING, Owner),
    Warm = fun() -> with_result(apply(Module, Function, [Name | Args])) end,
    Ending = try roost_telemetry:run_span(?SPAN, Span, Warm) of
                 {error, Reason} ->
                     failure(Reason, ["gave the error ", roost_shape:of_reason(Reason)]);
                 _Done ->
                     {ok, none}
             catch
                 Class:Reason:Stacktrace ->
                     failure({Class, Reason}, roost_load_log:crash(Class, Reason, Stacktrace))
             end,
    Owner ! {warmed, self(), Ending}.


with_result({error, _Reason} = Error) -> {Error, #{result => error}};
with_result(Other) -> {Other, #{result => ok}}.


failure(Reason, Words) ->
    case roost_term:is_sendable(Reason) of
        true -> {{error, Reason}, Words};
        false -> {{error, too_large}, Words}
    end.


%% A message that is not for this warmer leaves it as it is.
-spec handle(term(), warmer()) -> warmer().
handle({warmed, Pid, Ending}, #warmer{run = #run{pid = Pid} = Run} = Warmer) ->
    Warmer#warmer{run = Run#run{ending = Ending, has_ended_span = true}};
handle({'EXIT', Pid, Reason}, #warmer{run = #run{pid = Pid} = Run} = Warmer) ->
    end_span(Run, Reason),
    finish(Run, ending(Run, Reason), Warmer#warmer{run = none});
handle({timeout, Timer, ?MODULE}, #warmer{timer = Timer, run = none} = Warmer) ->
    start(Warmer);
handle({timeout, Timer, ?MODULE}, #warmer{timer = Timer, run = #run{ending = none}} = Warmer) ->
    #warmer{run = Run, options = #{timeout := Timeout}} = Warmer,
    exit(Run#run.pid, kill),
    Ending = {{error, timeout}, io_lib:format("was killed at its timeout of ~w ms", [Timeout])},
    Warmer#warmer{run = Run#run{ending = Ending}};
handle(_Other, Warmer) ->
    Warmer.


end_span(#run{has_ended_span = true}, _Reason) ->
    ok;
end_span(#run{span = Span, ending = {{error, timeout}, _Words}}, _Killed) ->
    roost_telemetry:abandon_span(?SPAN, Span, timeout);
end_span(#run{span = Span}, Reason) ->
    roost_telemetry:abandon_span(?SPAN, Span, Reason).


ending(#run{ending = none}, Reason) ->
    {{error, {exit, Reason}}, roost_load_log:crash(exit, Reason, [])};
ending(#run{ending = Ending}, _Reason) ->
    Ending.


finish(#run{span = Span, callers = Callers} = Run, {Result, Words}, Warmer) ->
    Last = #{
             started_at => Run#run.started_at,
             duration => roost_telemetry:millis_since(Span),
             failure => report(Words, Warmer)
            },
    lists:foreach(fun(From) -> gen_server:reply(From, Result) end, Callers),
    Interruptions = case Result of
                        {error, interrupted} -> Warmer#warmer.interruptions + 1;
                        _ -> 0
                    end,
    next(Result, Warmer#warmer{last = {Result, Last}, interruptions = Interruptions}).


report(none, _Warmer) ->
    none;
report(Words, #warmer{name = Name, handle = Handle} = Warmer) ->
    _ = roost_store:call_running(Handle, {count, warm_failures, 1}),
    {Module, Function, Arity} = function(Warmer),
    ?LOG_ERROR("Roost cache ~ts: the warmer ~ts ~ts",
               [roost_shape:of_setting(Name),
                roost_shape:frame({Module, Function, Arity, []}),
                Words]),
    unicode:characters_to_binary(Words).


next(_Result, #warmer{waiting = [_ | _]} = Warmer) ->
    start(Warmer);
next({error, interrupted}, #warmer{options = #{retry := Retry, every := Every}} = Warmer) ->
    Wait = ?FIRST_RERUN bsl min(Warmer#warmer.interruptions - 1, 16),
    set_timer(lists:min([Wait, ?LONGEST_RERUN, Retry, Every]), Warmer);
next({error, _}, #warmer{options = #{retry := Retry}} = Warmer) when Retry =/= infinity ->
    set_timer(Retry, Warmer);
next(_Result, #warmer{options = #{every := Every}} = Warmer) ->
    set_timer(Every, Warmer).


set_timer(Millis, #warmer{timer = Earlier} = Warmer) when is_reference(Earlier) ->
    _ = erlang:cancel_timer(Earlier),
    set_timer(Millis, Warmer#warmer{timer = none});
set_timer(infinity, Warmer) ->
    Warmer;
set_timer(Millis, Warmer) ->
    Warmer#warmer{timer = erlang:start_timer(Millis, self(), ?MODULE)}.


-spec stop(warmer()) -> ok.
stop(#warmer{run = #run{pid = Pid} = Run}) ->
    exit(Pid, kill),
    end_span(Run, shutdown);
stop(_Idle) ->
    ok.


%% `none' until it has a result that a start should go by.
-spec last_result(warmer()) -> result() | none.
last_result(#warmer{interruptions = Count}) when Count > 0, Count =< ?AWAITED_RERUNS -> none;
last_result(#warmer{last = {Result, _Last}}) -> Result;
last_result(#warmer{last = none}) -> none.


-spec status(warmer()) -> status().
status(#warmer{run = Run, last = Last} = Warmer) ->
    #{function => function(Warmer), is_running => Run =/= none, last => description(Last)}.


description({_Result, Last}) -> Last;
description(none) -> none.


function(#warmer{options = #{call := {Module, Function, Args}}}) ->
    {Module, Function, length(Args) + 1}.
