%% @private
%% Short-lived processes that talk to other nodes for a caller. A send to a frozen node can suspend
%% the sender beyond any timeout; this way the caller keeps its own, and gets no stray message.
-module(roost_cluster_task).

-export([start/1, await/2, await/3, timeout/0, deadline/0]).

-export_type([task/0]).

-type task() :: {pid(), reference()}.


-spec start(fun(() -> term())) -> task().
start(Work) ->
    spawn_monitor(erlang, apply, [fun run/1, [Work]]).


-spec run(fun(() -> term())) -> no_return().
run(Work) ->
    exit({done, Work()}).


%% The task is gone afterwards.
-spec await(task(), roost_fetch:deadline()) -> {ok, term()} | {error, timeout | failed}.
await({_Pid, Monitor} = Task, Deadline) ->
    case await(Task, Monitor, Deadline) of
        {ok, _} = Done -> Done;
        {error, _} = Error -> Error
    end.


%% As await/2, unless `{Tag, Interim}' comes first.
-spec await(task(), reference(), roost_fetch:deadline()) -> {ok | interim, term()} | {error, timeout | failed}.
await({Pid, Monitor}, Tag, Deadline) ->
    receive
        {Tag, Interim} -> {interim, Interim};
        {'DOWN', Monitor, process, _, {done, Result}} -> {ok, Result};
        {'DOWN', Monitor, process, _, _} -> {error, failed}
    after
        roost_fetch:time_left(Deadline) ->
            demonitor(Monitor, [flush]),
            exit(Pid, kill),
            {error, timeout}
    end.


%% How long another node may take to answer.
-spec timeout() -> pos_integer().
timeout() ->
    application:get_env(roost, cluster_timeout, 5000).


-spec deadline() -> integer().
deadline() ->
    erlang:monotonic_time(millisecond) + timeout().
