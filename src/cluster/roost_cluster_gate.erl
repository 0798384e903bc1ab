%% @private
%% With `handoff', the writes that are under way on this node. Before entries leave or arrive, the
%% relay waits for those that began earlier, so that none is half made.
-module(roost_cluster_gate).

-export([new/0, pass/2, await/1, tidy/1]).

-export_type([gate/0]).

-opaque gate() :: ets:table().

%% A write takes microseconds, unless its process is suspended.
-define(PATIENCE, 1000).


-spec new() -> gate().
new() -> ets:new(?MODULE, [public, {write_concurrency, true}]).


%% Also says whether the relay would have waited for all of it.
-spec pass(gate() | none, fun(() -> Result)) -> {Result, boolean()}.
pass(none, Write) ->
    {Write(), false};
pass(Gate, Write) ->
    Ticket = erlang:unique_integer(),
    _ = unless_gone(fun() -> ets:insert(Gate, {Ticket, self()}) end),
    try Write() of
        Result -> {Result, unless_gone(fun() -> ets:take(Gate, Ticket) =/= [] end)}
    catch
        Class:Reason:Stacktrace ->
            _ = unless_gone(fun() -> ets:delete(Gate, Ticket) end),
            erlang:raise(Class, Reason, Stacktrace)
    end.


unless_gone(Call) ->
    try
        Call()
    catch
        error:badarg -> false
    end.


%% False if it gave up on a write.
-spec await(gate() | none) -> boolean().
await(none) ->
    true;
await(Gate) ->
    erlang:yield(),
    await(Gate, ets:tab2list(Gate), roost_deadline:in(?PATIENCE)).


await(Gate, Writes, Deadline) ->
    Open = [ Write
             || {Ticket, Pid} = Write <- Writes, ets:member(Gate, Ticket), is_process_alive(Pid) ],
    case {Open, roost_deadline:time_left(Deadline)} of
        {[], _} ->
            true;
        {_, 0} ->
            [] =:= lists:append([ ets:take(Gate, Ticket) || {Ticket, _Pid} <- Open ]);
        _ ->
            timer:sleep(1),
            await(Gate, Open, Deadline)
    end.


%% Forgets the writers that were killed.
-spec tidy(gate() | none) -> ok.
tidy(none) ->
    ok;
tidy(Gate) ->
    Killed = [ Ticket || {Ticket, Pid} <- ets:tab2list(Gate), not is_process_alive(Pid) ],
    lists:foreach(fun(Ticket) -> ets:delete(Gate, Ticket) end, Killed).
