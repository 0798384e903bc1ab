%% @private
%% Fetches one key on this node. A miss that nobody shares is two NIF calls and no message.
-module(roost_fetch).

-export([fetch/2, continue/3, unshared/2, or_store/5, deadline/1, time_left/1]).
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


%% Calls the loader, and neither reads, stores nor shares.
-spec unshared([roost:key()], #request{}) -> {ok, term()} | {error, term()}.
unshared(Keys, #request{kind = Kind} = Request) ->
    Distinct = case Kind =:= many andalso roost_term:is_sendable(Keys) of true -> lists:uniq(Keys); false -> Keys end,
    roost_fetch_loop:resume([ {Key, unshared} || Key <- Distinct ], Request#request{detach = false}).


%% A fetch of a function that gives the bare value, where `Nil' is the language's word for none.
-spec or_store(roost:cache(), roost:key(), term(), term(), nil | undefined) -> {ok, term()} | {error, term()}.
or_store(Cache, Key, Fun, Options, Nil) when is_function(Fun, 0) ->
    {Request, NilTtl} = roost_options:get_or_store(Options, #request{cache = Cache, loader = Fun}),
    Loader = fun() ->
                     case Fun() of
                         Nil when NilTtl =:= 0 -> {ignore, Nil};
                         Nil -> {ok, Nil, NilTtl};
                         Value -> {ok, Value}
                     end
             end,
    roost_backend:call(Cache, fetch, [Key, Request#request{loader = Loader}]);
or_store(_Cache, _Key, Fun, _Options, _Nil) ->
    roost_error:expected("the function", "a fun of no argument", Fun).


-spec deadline(timeout()) -> deadline().
deadline(infinity) -> infinity;
deadline(Timeout) -> erlang:monotonic_time(millisecond) + Timeout.


-spec time_left(deadline()) -> timeout().
time_left(infinity) -> infinity;
time_left(Deadline) -> max(0, Deadline - erlang:monotonic_time(millisecond)).
