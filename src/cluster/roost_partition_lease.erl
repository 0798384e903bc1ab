%% @private
%% The owner's side of a fetch. A lease needs a local process. So the process that serves the
%% request stays as the caller's *agent* during the load, and ends when the caller or its node does.
%% The pool sees that as the death of a loader, and a waiter takes over.
-module(roost_partition_lease).

-export([serve/2, wait/3]).

-export_type([order/0, acquired/0, outcomes/0]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-type order() :: #{
                   keys := [roost:key()],
                   attempt := roost_lease_source:attempt(),
                   timeout := timeout() | none,
                   refresh_after := roost_nif:refresh_after(),
                   tags := [term()],
                   caller := pid(),
                   acting_for := roost_partition_check:caller(),
                   %% The caller gives up on the request by ending this process.
                   task := pid(),
                   reply_to := reference()
                  }.
-type acquired() :: roost_nif:acquired() | moved | unavailable | not_due.

%% The outcome for each lease in turn, and the microseconds that each took.
-type outcomes() :: {[roost_loader:outcome() | retry], non_neg_integer()}.


%% Gives the result of acquiring each key. If it took a lease, it sends the results instead.
-spec serve(#view{}, order()) -> [acquired()] | finished | abandoned.
serve(#view{store = Store} = View, #{keys := Keys, attempt := Attempt, caller := Caller} = Order) ->
    #{timeout := Timeout, refresh_after := Age, tags := Tags} = Order,
    #{task := Task, reply_to := Alias} = Order,
    roost_partition_check:act_for(map_get(acting_for, Order)),
    Request = #request{
                cache = Store,
                loader = fun() -> {error, elsewhere} end,
                timeout = Timeout,
                refresh_after = Age,
                write = #write{tags = Tags}
               },
    Finished = roost_partition_owner:await_keys(View, Keys),
    Acquired = [ acquire(Finished, Key, Attempt, Request) || Key <- Keys ],
    case [ {Ticket, Key} || {Key, {load, Ticket}} <- lists:zip(Keys, Acquired) ] of
        [] ->
            Acquired;
        Held ->
            roost_cycle:hold_for({roost_cluster_remote, Caller, element(1, hd(Held))}, Held),
            _ = [ monitor(process, Pid) || Pid <- [Caller, Task] ],
            _ = erlang:send(Alias, {Alias, {self(), Acquired}}, [noconnect]),
            hold(View, Request, Held, kind(Attempt))
    end.


kind(reload) -> reload;
kind(_Attempt) -> load.


acquire(View, Key, Attempt, Request) ->
    try
        case roost_partition_owner:serves(View, Key) of
            true -> moved_if_stopped(read_or_lease(View, Key, Attempt, Request));
            false -> moved
        end
    catch
        error:?STOPPED -> moved
    end.


%% A caller of another version gets no lease here. It loads on its own node, and stores nothing.
read_or_lease(View, Key, Attempt, #request{cache = Store} = Request) ->
    Acquired = case roost_partition_check:is_same_version(View) of
                   true -> roost_leases:acquire_key(Key, Attempt, Request);
                   false -> roost_store:call(Store, {lookup, Key})
               end,
    case roost_partition_check:for_caller(View, Key, Acquired) of
        error -> unavailable;
        Usable -> Usable
    end.


moved_if_stopped(stopped) -> moved;
moved_if_stopped(Acquired) -> Acquired.


hold(View, Request, Held, Kind) ->
    receive
        {finish, {Outcomes, Micros}} ->
            Finish = fun({{Ticket, Key}, Outcome}) ->
                             finish(View, {Ticket, Key, Outcome}, Micros, Kind, Request)
                     end,
            lists:foreach(Finish, lists:zip(Held, Outcomes)),
            finished;
        {'DOWN', _Monitor, process, _Pid, _Reason} ->
            abandon(Kind, Held, Request),
            abandoned
    end.


abandon(load, _Held, _Request) -> ok;
abandon(reload, Held, #request{cache = Store, refresh_after = Age}) ->
    _ = [ roost_store:call_running(Store, {abandon_reload, Ticket, self(), Age})
          || {Ticket, _Key} <- Held ],
    ok.


%% If a node has joined since the load began, the key may have been away and been deleted there.
%% The outcome is then of use only to the caller.
finish(View, {Ticket, Key, Outcome} = Part, Micros, Kind, Request) ->
    Finish = fun(Finished) -> roost_leases:finish_key(Finished, Micros, Kind, Request) end,
    IsOwn = roost_partition_check:caller() =:= local,
    case (IsOwn orelse roost_partition_check:may_share(View, Outcome)) andalso
         roost_cluster_view:is_current(View) andalso
         roost_partition_owner:guard(View, Key, fun() -> Finish(Part) end) of
        ok -> ok;
        _Moved -> Finish({Ticket, Key, retry})
    end.


%% This process can't inherit a lease for its caller, so all the waiters ask again, and one gets it.
-spec wait(roost_store:store(), roost_nif:acquired(), timeout()) -> roost_loader:outcome() | retry.
wait(Store, {wait, Ticket, _Agent, _IsLate, _CacheId} = Wait, Timeout) ->
    case roost_pool:wait(Store, Wait, Timeout) of
        take_over ->
            roost_pool:finish(Ticket, retry, false),
            retry;
        {error, stopped} = Outcome -> unless_stopped(Store, Outcome);
        Outcome -> Outcome
    end.


%% For callers on other nodes the cache has not stopped. A loader may give the same error, though.
unless_stopped(Store, Outcome) ->
    case roost_store:call_running(Store, size) of
        stopped -> retry;
        _ -> Outcome
    end.
