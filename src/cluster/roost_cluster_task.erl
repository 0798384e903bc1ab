%% @private
%% A *task* is a short-lived process that talks to another node for a caller. A send to a frozen
%% node can suspend the sender beyond any timeout. With a task the caller keeps its timeout, and
%% gets no late message.
-module(roost_cluster_task).

-export([start/1, await/3, await/4, caller/0, timeout/0, deadline/0, stop_linked/1]).

-export_type([task/0]).

-type task() :: {pid(), reference()}.
%% With `not_before', missed heartbeats count only from that time.
-type heartbeat() :: roost_cluster_heartbeat:heartbeat() |
                     {not_before, integer(), roost_cluster_heartbeat:heartbeat()} |
                     none.
-type failure() :: {error, timeout | silent | failed}.

-define(CALLER, '$roost_caller').


-spec start(fun(() -> term())) -> task().
start(Work) ->
    spawn_monitor(erlang, apply, [fun run/2, [Work, self()]]).


-spec run(fun(() -> term()), pid()) -> no_return().
run(Work, Caller) ->
    put(?CALLER, Caller),
    exit({done, Work()}).


%% The process that the calling task works for.
-spec caller() -> pid() | undefined.
caller() -> get(?CALLER).


%% Gives up early if the task's node falls silent. The task is gone afterwards.
-spec await(task(), roost_deadline:deadline(), heartbeat()) -> {ok, term()} | failure().
await({_Pid, Monitor} = Task, Deadline, Heartbeat) ->
    case await(Task, Monitor, Deadline, Heartbeat) of
        {ok, _} = Done -> Done;
        {error, _} = Error -> Error
    end.


%% As await/3, unless `{Tag, Interim}' comes first.
-spec await(task(), reference(), roost_deadline:deadline(), heartbeat()) ->
          {ok | interim, term()} | failure().
await({Pid, Monitor} = Task, Tag, Deadline, Heartbeat) ->
    receive
        {Tag, Interim} -> {interim, Interim};
        {'DOWN', Monitor, process, _, {done, Result}} -> {ok, Result};
        {'DOWN', Monitor, process, _, _} -> {error, failed}
    after
        min(roost_deadline:time_left(Deadline), until_silent(Heartbeat)) ->
            case {until_silent(Heartbeat), roost_deadline:time_left(Deadline)} of
                {0, _} -> abandon(Pid, Monitor, silent);
                {_, 0} -> abandon(Pid, Monitor, timeout);
                _ -> await(Task, Tag, Deadline, Heartbeat)
            end
    end.


until_silent(none) -> infinity;
until_silent({not_before, Time, Heartbeat}) ->
    max(roost_deadline:time_left(Time), until_silent(Heartbeat));
until_silent(Heartbeat) -> roost_cluster_heartbeat:until_silent(Heartbeat).


abandon(Pid, Monitor, Reason) ->
    demonitor(Monitor, [flush]),
    exit(Pid, kill),
    {error, Reason}.


%% Ends a task without an exit signal to the caller.
-spec stop_linked(pid() | none) -> true.
stop_linked(none) ->
    true;
stop_linked(Pid) ->
    unlink(Pid),
    exit(Pid, kill).


%% How long another node may take to answer.
-spec timeout() -> pos_integer().
timeout() ->
    application:get_env(roost, cluster_timeout, 5000).


-spec deadline() -> integer().
deadline() ->
    erlang:monotonic_time(millisecond) + timeout().
