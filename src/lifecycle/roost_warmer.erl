%% @private
%% The process of one function of the `warm' option. It runs the function as a job, one run at a
%% time, and sends its status to the cache's child, roost_owner.
-module(roost_warmer).
-behaviour(roost_server).

-export([start_link/3, start/1, request/1, run/1, stop/1, is_running_for/1]).
-export([init/1, handle_info/2]).

-export_type([options/0, status/0]).

-include_lib("kernel/include/logger.hrl").

%% The key of the owner in the dictionary that each run gets.
-define(WARMING, '$roost_warming').

%% After an interrupted fill the warmer runs again. It waits this long at first, and twice as long
%% each time, up to a minute.
-define(FIRST_RERUN,   50).
-define(LONGEST_RERUN, 60000).

-type options() :: #{
                     call := {module(), atom(), [term()]},
                     every := timeout(),
                     await := boolean(),
                     timeout := timeout(),
                     retry := timeout(),
                     required := boolean()
                    }.

%% The failure is described in words, which hold no key or value.
-type last() :: #{
                  started_at := Unix :: integer(),
                  duration := Millis :: integer(),
                  failure := binary() | none
                 }.
-type status() :: #{function := mfa(), is_running := boolean(), last := last() | none}.

-record(warmer, {
          owner :: pid(),
          name :: atom(),
          handle :: roost:handle(),
          options :: options(),
          timer = none :: reference() | none,
          %% How many runs in a row were interrupted.
          interruptions = 0 :: non_neg_integer(),
          last = none :: last() | none
         }).


%% Starts a warmer, which runs nothing until it is asked to.
-spec start_link(atom(), roost:handle(), options()) -> {pid(), status()}.
start_link(Name, Handle, Options) ->
    Warmer = #warmer{owner = self(), name = Name, handle = Handle, options = Options},
    {ok, Pid} = roost_server:start_link(?MODULE, Warmer, []),
    {Pid, status(false, Warmer)}.


-spec start(pid()) -> ok.
start(Warmer) ->
    Warmer ! {run, nobody},
    ok.


%% The caller gets `{Alias, Result}' for a run that starts after now.
-spec request(pid()) -> Alias :: reference().
request(Warmer) ->
    Alias = monitor(process, Warmer, [{alias, reply_demonitor}]),
    Warmer ! {run, Alias},
    Alias.


%% Exits if the warmer ends first.
-spec run(pid()) -> ok | {error, term()}.
run(Warmer) ->
    Alias = request(Warmer),
    receive
        {Alias, Result} -> Result;
        {'DOWN', Alias, process, Warmer, Reason} -> exit(Reason)
    end.


-spec stop(pid()) -> ok.
stop(Warmer) ->
    exit(Warmer, shutdown),
    roost_server:await_exit(Warmer).


%% Whether the calling process is a run of one of that owner's warmers.
-spec is_running_for(Owner :: pid()) -> boolean().
is_running_for(Owner) ->
    get(?WARMING) =:= Owner.


-spec init(#warmer{}) -> {ok, #warmer{}}.
init(#warmer{owner = Owner} = Warmer) ->
    put(?WARMING, Owner),
    {ok, Warmer}.


-spec handle_info(term(), #warmer{}) -> {noreply, #warmer{}} | {stop, shutdown, #warmer{}}.
handle_info({run, Caller}, Warmer) ->
    run_for([Caller | other_callers()], Warmer);
handle_info({timeout, Timer, run}, #warmer{timer = Timer} = Warmer) ->
    run_for(other_callers(), Warmer);
handle_info(_Other, Warmer) ->
    {noreply, Warmer}.


other_callers() ->
    receive
        {run, Caller} -> [Caller | other_callers()]
    after
        0 ->
            []
    end.


run_for(Callers, #warmer{owner = Owner} = Warmer) ->
    Owner ! {status, self(), status(true, Warmer)},
    {StartedAt, Started} = {os:system_time(millisecond), erlang:monotonic_time(millisecond)},
    case run_in_span(Warmer) of
        interrupted ->
            {stop, shutdown, Warmer};
        Ending ->
            Duration = erlang:monotonic_time(millisecond) - Started,
            {Result, Words} = describe(Ending, Warmer),
            Failure = report(Words, Warmer),
            Last = #{started_at => StartedAt, duration => Duration, failure => Failure},
            Later = schedule(Result, Warmer#warmer{last = Last}),
            Owner ! {status, self(), status(false, Later)},
            _ = [ Caller ! {Caller, Result} || Caller <- Callers, Caller =/= nobody ],
            {noreply, Later}
    end.


%% A span learns of a failure only by an exception, so the job's ending bypasses it as a message.
run_in_span(#warmer{name = Name, options = #{call := Call, timeout := Timeout}} = Warmer) ->
    {Module, Function, Args} = Call,
    Warm = fun() -> brief(apply(Module, Function, [Name | Args])) end,
    Tag = make_ref(),
    Run = fun() ->
                  Ending = run_job(Warm, Timeout),
                  self() ! {Tag, Ending},
                  for_span(Ending)
          end,
    Metadata = #{cache => Name, function => function(Warmer)},
    try
        roost_telemetry:span([roost, warm], Metadata, Run)
    catch
        _Class:_AsTheJobEnded -> ok
    end,
    receive
        {Tag, Ending} -> Ending
    after
        0 ->
            interrupted
    end.


%% Exits are trapped only here, so that a stop ends the job first, and waits for no handler.
run_job(Warm, Timeout) ->
    process_flag(trap_exit, true),
    try
        roost_job:run(Warm, Timeout, exit)
    after
        process_flag(trap_exit, false)
    end.


brief({error, _Reason} = Error) -> Error;
brief(_Done) -> ok.


for_span({returned, ok}) -> {ok, #{result => ok}};
for_span(timeout) -> exit(timeout);
for_span({returned, _Error}) -> {ok, #{result => error}};
for_span(too_large) -> {ok, #{result => error}};
for_span(Crash) -> roost_job:raise(Crash).


describe({returned, ok}, _Warmer) ->
    {ok, none};
describe({returned, {error, Reason}}, _Warmer) ->
    {{error, Reason}, ["gave the error ", roost_shape:of_reason(Reason)]};
describe({raised, Class, Reason, Stacktrace}, _Warmer) ->
    {{error, {Class, Reason}}, roost_load_log:crash(Class, Reason, Stacktrace)};
describe({died, Reason}, Warmer) ->
    describe({raised, exit, Reason, []}, Warmer);
describe(timeout, #warmer{options = #{timeout := Timeout}}) ->
    {{error, timeout}, io_lib:format("was killed at its timeout of ~w ms", [Timeout])};
describe(too_large, _Warmer) ->
    {{error, too_large}, "failed with a reason that is too large to copy"}.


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


schedule({error, interrupted}, #warmer{options = #{retry := Retry, every := Every}} = Warmer) ->
    Count = Warmer#warmer.interruptions,
    Wait = lists:min([?FIRST_RERUN bsl min(Count, 16), ?LONGEST_RERUN, Retry, Every]),
    set_timer(Wait, Warmer#warmer{interruptions = Count + 1});
schedule({error, _}, #warmer{options = #{retry := Retry}} = Warmer) when Retry =/= infinity ->
    set_timer(Retry, Warmer#warmer{interruptions = 0});
schedule(_Result, #warmer{options = #{every := Every}} = Warmer) ->
    set_timer(Every, Warmer#warmer{interruptions = 0}).


set_timer(Millis, #warmer{timer = Earlier} = Warmer) when is_reference(Earlier) ->
    _ = erlang:cancel_timer(Earlier),
    set_timer(Millis, Warmer#warmer{timer = none});
set_timer(infinity, Warmer) ->
    Warmer;
set_timer(Millis, Warmer) ->
    Warmer#warmer{timer = erlang:start_timer(Millis, self(), run)}.


status(IsRunning, #warmer{last = Last} = Warmer) ->
    #{function => function(Warmer), is_running => IsRunning, last => Last}.


function(#warmer{options = #{call := {Module, Function, Args}}}) ->
    {Module, Function, length(Args) + 1}.
