%% @private
%% The owner's end of a fetch. A lease needs a local process, so the one that serves the request
%% stays as the caller's agent while it loads, and ends when the caller or its node does. To the
%% pool that is a loader which died, and a waiter takes over.
-module(roost_partition_lease).

-export([serve/2, wait/3]).

-export_type([order/0, acquired/0, settlement/0]).

-include("roost_cluster.hrl").
-include("roost_internal.hrl").

-type order() :: #{
                   keys := [roost:key()],
                   attempt := first | again | reload,
                   timeout := timeout(),
                   refresh_after := timeout(),
                   tags := [term()],
                   caller := pid(),
                   %% The caller gives up on the request by ending this process.
                   courier := pid(),
                   reply_to := reference()
                  }.
-type acquired() :: roost_nif:acquired() | moved | not_due.

%% The outcome for each lease in turn, and the microseconds that each took.
-type settlement() :: {[roost_loader:outcome() | retry], non_neg_integer()}.


%% Gives what came of acquiring each key. If that includes a lease, it sends it instead.
-spec serve(#view{}, order()) -> [acquired()] | settled | abandoned.
serve(#view{local = Local} = View, #{keys := Keys, attempt := Attempt, caller := Caller} = Order) ->
    #{timeout := Timeout, refresh_after := Age, tags := Tags, courier := Courier, reply_to := Alias} = Order,
    Request = #request{cache = Local, loader = fun() -> {error, elsewhere} end, timeout = Timeout, refresh_after = Age, tags = Tags},
    Acquired = [ acquire(View, Request#request{key = Key}, Attempt) || Key <- Keys ],
    case [ {Ticket, Key} || {Key, {load, Ticket}} <- lists:zip(Keys, Acquired) ] of
        [] ->
            Acquired;
        Held ->
            roost_cycle:hold_for(Caller, Held),
            _ = [ monitor(process, Pid) || Pid <- [Caller, Courier] ],
            _ = erlang:send(Alias, {Alias, {self(), Acquired}}, [noconnect]),
            hold(View, Request, Held, case Attempt of reload -> reload; _ -> load end)
    end.


acquire(View, #request{cache = Local, key = Key, timeout = Timeout, refresh_after = Age, tags = Tags} = Request, Attempt) ->
    Acquired = case {roost_partition_owner:owns(View, Key), Attempt} of
                   {false, _} -> moved;
                   {true, first} -> roost_native:call_running(acquire, [Local, Key, Timeout, Age, Tags, true]);
                   {true, again} -> roost_fetch:acquire(Request, again);
                   {true, reload} -> roost_native:call_running(acquire_reload, [Local, Key, Timeout, Age, Tags, self()])
               end,
    case Acquired of
        stopped -> moved;
        error -> not_due;
        _ -> Acquired
    end.


hold(View, #request{cache = Local, refresh_after = Age} = Request, Held, Kind) ->
    receive
        {?PROTOCOL, {settle, {Outcomes, Micros}}} ->
            Settle = fun({{Ticket, Key}, Outcome}) -> settle(View, Request#request{key = Key}, Ticket, {Outcome, Micros}, Kind) end,
            lists:foreach(Settle, lists:zip(Held, Outcomes)),
            settled;
        {'DOWN', _Monitor, process, _Pid, _Reason} ->
            _ = [ roost_native:call_running(abandon_reload, [Local, Ticket, self(), Age]) || Kind =:= reload, {Ticket, _Key} <- Held ],
            abandoned
    end.


%% If a node has joined since the load began, the key may have been away and been deleted there.
%% The outcome is then of use only to the caller.
settle(#view{id = Id, epoch = Epoch} = View, #request{key = Key} = Request, Ticket, {_Outcome, Micros} = Ran, Kind) ->
    case roost_cluster_view:find(Id) of
        #view{epoch = Epoch} ->
            roost_loader:settle(Request, Ticket, Ran, Kind),
            roost_partition_owner:keeps(View, Key);
        _ ->
            roost_loader:settle(Request, Ticket, {retry, Micros}, Kind)
    end.


%% This process can't inherit a lease for its caller, so all the waiters ask again, and one gets it.
-spec wait(roost_native:direct(), roost_nif:acquired(), timeout()) -> roost_loader:outcome() | retry.
wait(Local, {wait, Ticket, _Agent, _IsLate, _CacheId} = Wait, Timeout) ->
    case roost_pool:wait(Local, Wait, Timeout) of
        inherit -> roost_pool:finish(Ticket, retry, false), retry;
        {error, stopped} = Outcome -> unless_stopped(Local, Outcome);
        Outcome -> Outcome
    end.


%% The cache lives on for callers on other nodes. A loader may give the same error, though.
unless_stopped(Local, Outcome) ->
    case roost_native:call_running(size, [Local]) of
        stopped -> retry;
        _ -> Outcome
    end.
