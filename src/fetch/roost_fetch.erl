%% @private
%% Fetches one key on this node. A miss that nobody shares is two NIF calls and no message.
-module(roost_fetch).

-export([fetch/2, continue/3, unshared/2]).

-include("../base/roost_internal.hrl").


-spec fetch(roost:key(), #request{}) -> term().
fetch(Key, #request{detach = true} = Request) ->
    Answer = roost_leases:acquire_key(Key, first, Request#request{timeout = none}),
    continue(Answer, Key, Request);
fetch(Key, Request) ->
    continue(roost_leases:acquire_key(Key, first, Request), Key, Request).


%% Goes on from the first answer for the key.
-spec continue(term(), roost:key(), #request{}) -> term().
continue({load, Ticket} = Answer, Key, Request) ->
    case roost_loader:is_private(Request) of
        true -> roost_fetch_loop:resume([{Key, Answer}], Request);
        false -> load(Ticket, Key, Request)
    end;
continue(Answer, Key, Request)
  when Answer =:= unshared;
       Answer =:= missing;
       element(1, Answer) =:= stale;
       element(1, Answer) =:= wait ->
    roost_fetch_loop:resume([{Key, Answer}], Request);
continue(HitOrDeclined, _Key, _Request) ->
    HitOrDeclined.


load(Ticket, Key, Request) ->
    {Outcome, Micros} = roost_loader:run([Key], Request, [{Ticket, Key}]),
    roost_leases:finish_key({Ticket, Key, Outcome}, Micros, load, Request),
    roost_loader:result(Outcome).


%% Calls the loader, and neither reads, stores nor shares.
-spec unshared([roost:key()], #request{}) -> {ok, term()} | {error, term()}.
unshared(Keys, #request{kind = Kind} = Request) ->
    Answers = [ {Key, unshared} || Key <- distinct(Kind, Keys) ],
    roost_fetch_loop:resume(Answers, Request#request{detach = false}).


distinct(one, Keys) ->
    Keys;
distinct(many, Keys) ->
    case roost_term:is_sendable(Keys) of
        true -> lists:uniq(Keys);
        false -> Keys
    end.
