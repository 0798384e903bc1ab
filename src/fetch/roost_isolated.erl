%% @private
%% Runs a detached load's loader in a process apart from the worker that holds the lease. So a
%% loader that takes its process with it has still ended one load, whose outcome every waiter gets.
%% If the worker died instead, each waiter would take over in turn, and die the same way.
-module(roost_isolated).

-export([loader/2]).

-include("../base/roost_internal.hrl").

%% A loader may be what kills its process, so it is not started again and again.
-define(MOST_RUNS, 5).


-spec loader(#request{}, roost_worker:context()) -> fun((term()) -> term()).
loader(#request{cache = Cache, loader = Loader}, Context) ->
    fun(Subject) ->
            Load = fun() -> roost_loader:invoke(Loader, Subject) end,
            run(Cache, Load, Context, ?MOST_RUNS)
    end.


run(Cache, Load, Context, Runs) ->
    case run_once(Load, Context) of
        {returned, Result} ->
            Result;
        {raised, Class, Reason, Stacktrace} ->
            erlang:raise(Class, Reason, Stacktrace);
        unsendable ->
            Load();
        {died, killed} when Runs > 1 ->
            _ = roost_store:call_running(Cache, {count, abandoned_loads, 1}),
            run(Cache, Load, Context, Runs - 1);
        {died, Reason} ->
            exit(Reason)
    end.


run_once(Load, Context) ->
    Worker = self(),
    Ticket = roost_cycle:own_ticket(),
    Holds = roost_cycle:holds(),
    Supervisor = roost_worker:supervisor(),
    Run = fun() ->
                  end_with(Worker),
                  roost_worker:enter(Context, Supervisor),
                  roost_cycle:act_for(Holds, Ticket),
                  receive
                      {Ticket, go} -> Worker ! {Ticket, ending(Load)}
                  end
          end,
    {Runner, Monitor} = spawn_monitor(Run),
    Await = fun() -> await(Runner, Monitor, Ticket) end,
    roost_cycle:while_awaiting({roost_cycle, Runner, Ticket}, Await).


await(Runner, Monitor, Ticket) ->
    Runner ! {Ticket, go},
    receive
        {Ticket, Ending} ->
            demonitor(Monitor, [flush]),
            Ending;
        {'DOWN', Monitor, process, Runner, Reason} ->
            {died, Reason}
    end.


ending(Load) ->
    Ending = try
                 {returned, Load()}
             catch
                 Class:Reason:Stacktrace -> {raised, Class, Reason, Stacktrace}
             end,
    case roost_term:is_sendable(Ending) of
        true -> Ending;
        false -> unsendable
    end.


%% A link would work both ways, and a loader may trap exits.
end_with(Worker) ->
    Runner = self(),
    _ = spawn(fun() -> kill_after(Worker, Runner) end),
    ok.


kill_after(Worker, Runner) ->
    _ = monitor(process, Worker),
    _ = monitor(process, Runner),
    receive
        {'DOWN', _Monitor, process, _Either, _Reason} -> exit(Runner, kill)
    end.
