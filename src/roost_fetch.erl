%% @private
%% Fetches one key. A miss that nobody shares is two NIF calls and no message.
-module(roost_fetch).

-export([fetch/1, continue/2, acquire/2, wait/3, deadline/1, time_left/1]).

-export_type([deadline/0]).

-include("roost_internal.hrl").

-type deadline() :: integer() | infinity.


-spec fetch(#request{}) -> {ok, roost:value()} | {error, term()}.
fetch(Request) ->
    continue(acquire(Request, first), Request).


%% Only a first try counts as a hit or a miss, and raises if there is no such cache.
-spec acquire(#request{}, first | again) -> roost_nif:acquired() | stopped | partitioned.
acquire(#request{cache = Cache, key = Key, timeout = Timeout, refresh_after = Age, tags = Tags}, first) ->
    roost_native:call(acquire, [Cache, Key, Timeout, Age, Tags, true]);
acquire(#request{cache = Cache, key = Key, timeout = Timeout, tags = Tags}, again) ->
    roost_native:call_running(acquire, [Cache, Key, Timeout, infinity, Tags, false]).


%% Goes on from what a first try gave.
-spec continue(roost_nif:acquired() | partitioned, #request{}) -> {ok, roost:value()} | {error, term()}.
continue(partitioned, Request) -> roost_partition_fetch:fetch(Request);
continue({wait, _, _, _, _} = Wait, Request) -> continue(Wait, Request, deadline(Request));
continue(Acquired, Request) -> continue(Acquired, Request, infinity).


continue({ok, _Value} = Hit, _Request, _Deadline) ->
    Hit;
continue({stale, Value}, Request, _Deadline) ->
    roost_refresher:reload(Request),
    {ok, Value};
continue({load, Ticket}, Request, _Deadline) ->
    load(Request, Ticket);
continue(unshared, Request, _Deadline) ->
    {Outcome, _Micros} = roost_loader:run(Request, []),
    roost_loader:result(Outcome);
continue(stopped, _Request, _Deadline) ->
    {error, stopped};
continue({wait, Ticket, _, _, _} = Wait, #request{cache = Cache} = Request, Deadline) ->
    case wait(Cache, Wait, Deadline) of
        inherit -> inherit(acquire(Request, again), Ticket, Request, Deadline);
        Nothing when Nothing =:= retry; Nothing =:= absent -> continue(acquire(Request, again), Request, Deadline);
        Outcome -> roost_loader:result(Outcome)
    end.


%% The lease of a dead loader passes to whoever acquires it, and the other waiters with it.
inherit({load, Ticket}, Ticket, Request, _Deadline) ->
    load(Request, Ticket);
inherit(Acquired, Ticket, Request, Deadline) ->
    roost_pool:finish(Ticket, retry, false),
    continue(Acquired, Request, Deadline).


load(#request{key = Key} = Request, Ticket) ->
    {Outcome, _Micros} = Ran = roost_loader:run(Request, [{Ticket, Key}]),
    roost_loader:settle(Request, Ticket, Ran, load),
    roost_loader:result(Outcome).


-spec deadline(#request{}) -> deadline().
deadline(#request{timeout = infinity}) -> infinity;
deadline(#request{timeout = Timeout}) -> erlang:monotonic_time(millisecond) + Timeout.


%% Waits for another's load.
-spec wait(roost:cache(), roost_nif:acquired(), deadline()) -> roost_loader:outcome() | retry | inherit.
wait(Cache, {wait, Ticket, Owner, _IsLate, _CacheId} = Wait, Deadline) ->
    roost_sup:is_running() orelse roost_error:not_started(),
    roost_cycle:unless_cyclic(Owner, Ticket, fun() -> roost_pool:wait(Cache, Wait, time_left(Deadline)) end).


-spec time_left(deadline()) -> timeout().
time_left(infinity) -> infinity;
time_left(Deadline) -> max(0, Deadline - erlang:monotonic_time(millisecond)).
