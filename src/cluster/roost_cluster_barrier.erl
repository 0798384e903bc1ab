%% @private
%% With `handoff', the *barrier* is a table of the writes that are under way on this node. Before
%% entries leave or arrive, the relay waits for the writes that began earlier, so that none is half
%% made.
-module(roost_cluster_barrier).

-export([new/0, pass/2, await/1, tidy/1]).

-export_type([barrier/0]).

-opaque barrier() :: ets:table().

%% A write takes microseconds, unless its process is suspended.
-define(TIMEOUT, 1000).


-spec new() -> barrier().
new() -> ets:new(?MODULE, [public, {write_concurrency, true}]).


%% Runs a write, and also says whether the relay would have waited until its end.
-spec pass(barrier() | none, fun(() -> Result)) -> {Result, boolean()}.
pass(none, Write) ->
    {Write(), false};
pass(Barrier, Write) ->
    Ticket = erlang:unique_integer(),
    _ = unless_gone(fun() -> ets:insert(Barrier, {Ticket, self()}) end),
    try Write() of
        Result -> {Result, unless_gone(fun() -> ets:take(Barrier, Ticket) =/= [] end)}
    catch
        Class:Reason:Stacktrace ->
            _ = unless_gone(fun() -> ets:delete(Barrier, Ticket) end),
            erlang:raise(Class, Reason, Stacktrace)
    end.


unless_gone(Call) ->
    try
        Call()
    catch
        error:badarg -> false
    end.


%% Waits for the writes under way. Gives false if one of them timed out.
-spec await(barrier() | none) -> boolean().
await(none) ->
    true;
await(Barrier) ->
    erlang:yield(),
    await(Barrier, ets:tab2list(Barrier), roost_deadline:in(?TIMEOUT)).


await(Barrier, Writes, Deadline) ->
    Open = [ Write
             || {Ticket, Pid} = Write <- Writes,
                ets:member(Barrier, Ticket),
                is_process_alive(Pid) ],
    case {Open, roost_deadline:time_left(Deadline)} of
        {[], _} ->
            true;
        {_, 0} ->
            [] =:= lists:append([ ets:take(Barrier, Ticket) || {Ticket, _Pid} <- Open ]);
        _ ->
            timer:sleep(1),
            await(Barrier, Open, Deadline)
    end.


%% Forgets the writers that were killed.
-spec tidy(barrier() | none) -> ok.
tidy(none) ->
    ok;
tidy(Barrier) ->
    Killed = [ Ticket || {Ticket, Pid} <- ets:tab2list(Barrier), not is_process_alive(Pid) ],
    lists:foreach(fun(Ticket) -> ets:delete(Barrier, Ticket) end, Killed).
