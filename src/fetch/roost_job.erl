%% @private
%% A *job* runs a function in a process of its own, and reports how that ended. Reloads, detached
%% loads and warmers all run as jobs, so that users' code can harm no other process.
-module(roost_job).

-export([run/3, run_detached/3, result/1, raise/1, is_death/1]).

-export_type([ending/0]).

-define(DEATH, [{?MODULE, run, 3, []}]).

%% `too_large' is for a result that can't be copied to another process.
-type ending() :: {returned, term()} |
                  {raised, error | exit | throw, term(), erlang:stacktrace()} |
                  {died, Reason :: term()} |
                  timeout |
                  too_large.


%% Runs a job for one of Roost's own processes, whose dictionary the job gets. The job is killed at
%% its timeout, and when the caller ends or gets an exit signal. With `linger', the job's process
%% and all that it owns last until the caller has ended.
-spec run(fun(() -> term()), timeout(), linger | exit) -> ending().
run(Fun, Timeout, Afterwards) ->
    {Parent, Dictionary} = {self(), get()},
    Enter = fun() ->
                    Killer = end_with(Parent),
                    _ = [ put(Key, Value) || {Key, Value} <- Dictionary ],
                    fun(Reply) -> leave(Afterwards, Reply, Killer, Parent) end
            end,
    {Job, Ending} = start_and_await(Enter, Fun, Timeout, true),
    _ = [ kill(Job) || Ending =:= timeout orelse element(1, Ending) =:= interrupted ],
    case Ending of
        {interrupted, Reason} -> exit(Reason);
        _ -> Ending
    end.


leave(linger, Reply, Killer, Parent) ->
    kill(Killer),
    Reply(),
    roost_server:await_exit(Parent);
leave(exit, Reply, _Killer, _Parent) ->
    Reply().


%% Runs a job for any process. The job goes on if its caller dies or stops waiting.
-spec run_detached(fun(() -> term()), roost_inherit:context(), timeout()) -> ending().
run_detached(Fun, Context, Timeout) ->
    Enter = fun() ->
                    roost_inherit:enter(Context),
                    fun(Reply) -> Reply() end
            end,
    element(2, start_and_await(Enter, Fun, Timeout, false)).


%% Returns or raises as the function did. If its process ended, that is raised as an exit.
-spec result({returned | died, term()} | {raised, atom(), term(), list()} | timeout) -> term().
result({returned, Result}) -> Result;
result(Failure) -> raise(Failure).


-spec raise({died, term()} | {raised, atom(), term(), list()} | timeout) -> no_return().
raise({raised, Class, Reason, Stacktrace}) -> erlang:raise(Class, Reason, Stacktrace);
raise({died, Reason}) -> erlang:raise(exit, Reason, ?DEATH);
raise(timeout) -> erlang:raise(exit, killed, ?DEATH).


%% Whether raise/1 raised this for a job's death, and not for an exception of its function.
-spec is_death(erlang:stacktrace()) -> boolean().
is_death(Stacktrace) ->
    Stacktrace =:= ?DEATH.


%% The job holds a ticket that its caller waits for, so that a cycle of loads through it is found.
start_and_await(Enter, Fun, Timeout, IsInterruptible) ->
    {Caller, Alias, Ticket} = {self(), alias(), roost_cycle:own_ticket()},
    Work = fun() ->
                   Leave = Enter(),
                   roost_cycle:hold(Ticket),
                   await_go(Caller, Alias),
                   Ending = ending(Fun),
                   Leave(fun() -> Alias ! {Alias, Ending} end)
           end,
    {Job, Monitor} = spawn_monitor(Work),
    Await = fun() ->
                    Job ! {Alias, go},
                    await(Alias, Monitor, Timeout, IsInterruptible)
            end,
    Awaited = roost_cycle:while_awaiting({roost_cycle, Job, Ticket}, Await),
    unalias(Alias),
    demonitor(Monitor, [flush]),
    receive
        {Alias, JustInTime} when Awaited =:= timeout -> {Job, JustInTime}
    after
        0 ->
            {Job, Awaited}
    end.


await_go(Caller, Alias) ->
    Monitor = monitor(process, Caller),
    receive
        {Alias, go} -> demonitor(Monitor, [flush]);
        {'DOWN', Monitor, process, _, _} -> true
    end.


await(Alias, Monitor, Timeout, IsInterruptible) ->
    receive
        {Alias, Ending} -> Ending;
        {'DOWN', Monitor, process, _Job, Reason} -> {died, Reason};
        {'EXIT', _Linked, Reason} when IsInterruptible -> {interrupted, Reason}
    after
        Timeout ->
            timeout
    end.


ending(Fun) ->
    Ending = try
                 {returned, Fun()}
             catch
                 Class:Reason:Stacktrace -> {raised, Class, Reason, Stacktrace}
             end,
    case roost_term:is_sendable(Ending) of
        true -> Ending;
        false -> too_large
    end.


kill(Pid) ->
    exit(Pid, kill),
    roost_server:await_exit(Pid).


%% Kills the job when its parent ends. A link would work both ways, and the job may trap exits.
end_with(Parent) ->
    Job = self(),
    spawn(fun() -> kill_after(Parent, Job) end).


kill_after(Parent, Job) ->
    _ = [ monitor(process, Pid) || Pid <- [Parent, Job] ],
    receive
        {'DOWN', _Monitor, process, _Either, _Reason} -> exit(Job, kill)
    end.
