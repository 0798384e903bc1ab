%% @private
%% The leases of this node.
-module(roost_leases).
-behaviour(roost_lease_source).

-export([acquire/3, reserve/3, finish/4, wait/3, acquire_key/3, finish_key/4]).

-include("../base/roost_internal.hrl").


-spec acquire([roost:key()], roost_lease_source:attempt(), #request{}) ->
          {roost_lease_source:answers(), #request{}}.
acquire([Key], Attempt, Request) ->
    {[{Key, acquire_key(Key, Attempt, Request)}], Request};
acquire(Keys, Attempt, Request) ->
    Answers = [ {Key, acquire_key(Key, Attempt, Request)} || Key <- Keys ],
    %% A key that is listed twice would wait for this very batch.
    Own = maps:from_list([ {Ticket, own} || {_Key, {load, Ticket}} <- Answers ]),
    {[ Answer || Answer <- Answers, not is_wait_for(Own, Answer) ], Request}.


is_wait_for(Tickets, {_Key, {wait, Ticket, _, _, _}}) -> is_map_key(Ticket, Tickets);
is_wait_for(_Tickets, _Answer) -> false.


-spec acquire_key(roost:key(), roost_lease_source:attempt(), #request{}) -> term().
acquire_key(Key, first, Request) ->
    #request{cache = Cache, timeout = Timeout, refresh_after = Age, write = Write} = Request,
    roost_store:call(Cache, {acquire, Key, Timeout, Age, Write, true});
acquire_key(Key, again, #request{cache = Cache, timeout = Timeout, write = Write}) ->
    roost_store:call_running(Cache, {acquire, Key, Timeout, infinity, Write, false});
acquire_key(Key, reload, Request) ->
    case reserve([Key], self(), Request) of
        [{_Key, Leased}] -> Leased;
        [] -> not_due
    end.


%% Leases to `Worker' the keys that are due for a reload. It does not block.
-spec reserve([roost:key()], pid(), #request{}) -> roost_lease_source:answers().
reserve(Keys, Worker, Request) ->
    Answers = [ {Key, reserve_key(Key, Worker, Request)} || Key <- Keys ],
    [ Leased || {_Key, {load, _Ticket}} = Leased <- Answers ].


reserve_key(Key, Worker, Request) ->
    #request{cache = Cache, timeout = Timeout, refresh_after = Age, write = Write} = Request,
    roost_store:call_running(Cache, {acquire_reload, Key, Timeout, Age, Write, Worker}).


-spec finish([roost_lease_source:part()], non_neg_integer(), load | reload, #request{}) -> ok.
finish(Parts, Micros, Kind, Request) ->
    lists:foreach(fun(Part) -> finish_key(Part, Micros, Kind, Request) end, Parts).


%% Stores the value if there is one, ends the lease, and passes the outcome to any waiters.
-spec finish_key(roost_lease_source:part(), non_neg_integer(), load | reload, #request{}) -> ok.
finish_key({Ticket, Key, {store, Value, Write}}, Micros, reload, Request) ->
    OldTags = roost_store:call_running(Request#request.cache, {old_tags, Ticket}),
    Tags = with_old_tags(Write#write.tags, OldTags),
    finish_key({Ticket, Key, {store, Value, Write#write{tags = Tags}}}, Micros, load, Request);
finish_key({Ticket, Key, {store, Value, Write}}, Micros, load, #request{cache = Cache}) ->
    Sharing = roost_store:call_running(Cache, {commit, Key, Value, Write, Ticket, Micros}),
    share(Sharing, Ticket, {ok, Value});
finish_key({Ticket, _Key, {pass_on, Value}}, Micros, _Kind, #request{cache = Cache}) ->
    case roost_store:call_running(Cache, {release, Ticket, Micros, absent}) of
        %% The value's tags have not been checked against the deleted tags.
        shared -> share(may_be_stale, Ticket, {ok, Value});
        Sharing -> share(Sharing, Ticket, {ok, Value})
    end;
finish_key({Ticket, _Key, Outcome}, Micros, Kind, #request{cache = Cache, refresh_after = Age}) ->
    How = case {Outcome, Kind} of
              {retry, _} -> unused;
              {absent, _} -> absent;
              {{ok, _Ignored}, _} -> absent;
              {_Failure, reload} -> Age;
              {_Failure, load} -> infinity
          end,
    Sharing = roost_store:call_running(Cache, {release, Ticket, Micros, How}),
    share(Sharing, Ticket, for_waiters(Outcome)).


%% A throw is not shared, since it is meant for a `catch' in its own process, as in Ecto's
%% `rollback'. Nor is the death of a job, which says nothing about the source.
for_waiters({raise, Class, _Reason, Stacktrace} = Outcome) ->
    case Class =:= throw orelse roost_job:is_death(Stacktrace) of
        true -> retry;
        false -> Outcome
    end;
for_waiters(Outcome) ->
    Outcome.


%% A loader that adds a new tag each time pushes out the oldest in the end.
with_old_tags(Own, Old) when Old =:= []; Old =:= stopped ->
    Own;
with_old_tags(keep, Old) ->
    Old;
with_old_tags(Own, Old) ->
    Room = max(0, roost_schema:most_tags() - length(Own)),
    Own ++ lists:sublist([ Tag || Tag <- Old, not lists:member(Tag, Own) ], Room).


share(unshared, _Ticket, _Outcome) ->
    ok;
share({Sharing, Overtaken}, Ticket, Outcome) ->
    lists:foreach(fun(Later) -> roost_pool:finish(Later, retry, false) end, Overtaken),
    share(Sharing, Ticket, Outcome);
share(stopped, Ticket, _Outcome) ->
    roost_pool:finish(Ticket, {error, stopped}, false);
share(Sharing, Ticket, Outcome) ->
    case roost_term:is_sendable(Outcome) of
        true -> roost_pool:finish(Ticket, Outcome, Sharing =:= may_be_stale);
        false -> roost_pool:finish(Ticket, retry, false)
    end.


%% Waits for another's load.
-spec wait(roost_nif:acquired(), roost_deadline:deadline(), #request{}) ->
          roost_loader:outcome() | retry | take_over.
wait({wait, Ticket, Owner, _IsLate, _CacheId} = Wait, Deadline, #request{cache = Cache}) ->
    roost_running:require(),
    Await = fun() -> roost_pool:wait(Cache, Wait, roost_deadline:time_left(Deadline)) end,
    roost_cycle:unless_cyclic({roost_cycle, Owner, Ticket}, Await).
