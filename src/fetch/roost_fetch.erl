%% @private
%% Fetches one key on this node. A miss that nobody shares is two NIF calls and no message.
-module(roost_fetch).

-export([fetch/2, continue/3, deadline/1, time_left/1]).
-export_type([deadline/0]).

-include("../roost_internal.hrl").

-type deadline() :: integer() | infinity.


-spec fetch(roost:key(), #request{}) -> term().
fetch(Key, #request{detach = true} = Request) ->
    continue(roost_leases:acquire_key(Key, first, Request#request{timeout = none}), Key, Request);
fetch(Key, Request) ->
    continue(roost_leases:acquire_key(Key, first, Request), Key, Request).


%% Goes on from the first answer for the key.
-spec continue(term(), roost:key(), #request{}) -> term().
continue({load, Ticket}, Key, Request) ->
    {Outcome, Micros} = roost_loader:run([Key], Request, [{Ticket, Key}]),
    roost_leases:settle_key({Ticket, Key, Outcome}, Micros, load, Request),
    roost_loader:result(Outcome);
continue(Answer, Key, Request) when Answer =:= unshared; Answer =:= missing; element(1, Answer) =:= stale; element(1, Answer) =:= wait ->
    roost_fetch_loop:resume([{Key, Answer}], Request);
continue(HitOrDeclined, _Key, _Request) ->
    HitOrDeclined.


-spec deadline(timeout()) -> deadline().
deadline(infinity) -> infinity;
deadline(Timeout) -> erlang:monotonic_time(millisecond) + Timeout.


-spec time_left(deadline()) -> timeout().
time_left(infinity) -> infinity;
time_left(Deadline) -> max(0, Deadline - erlang:monotonic_time(millisecond)).
