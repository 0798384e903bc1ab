%% @private
%% The steps of every fetch, of one key or many and under any backend: acquire the keys, load those
%% that were leased, and wait for the rest. It ends its own loads before it waits for others', so two
%% batches that overlap can't wait for each other. Keys whose load ended in nothing go round again.
-module(roost_fetch_loop).

-export([run/3, resume/2]).

-include("../base/roost_internal.hrl").

-record(loop, {
          request :: #request{},
          found = [] :: [{roost:key(), roost:value()}],
          deadline = unset :: roost_deadline:deadline() | unset
         }).


-spec run([roost:key()], first | again, #request{}) -> {ok, term()} | {error, term()}.
run(Keys, Attempt, Request) ->
    acquire(Keys, Attempt, none, #loop{request = Request, deadline = Request#request.deadline}).


%% As run/3, for keys that have been acquired.
-spec resume(roost_lease_source:answers(), #request{}) -> {ok, term()} | {error, term()}.
resume(Answers, Request) ->
    use(Answers, #loop{request = Request}).


again(Keys, Request) ->
    run(Keys, again, Request).


%% Loads again the keys that were reserved for this process. Nobody waits for the result.
-spec reload(roost_lease_source:answers(), #request{}) -> {ok, term()} | roost_loader:outcome().
reload([{_Key, retry} | _] = Reserved, #request{leases = Leases} = Request) ->
    {Answers, Leased} = Leases:acquire([ Key || {Key, retry} <- Reserved ], reload, Request),
    reload([ Answer || {_, {load, _}} = Answer <- Answers ], Leased);
reload(Answers, Request) ->
    load(Answers, reload, Request).


acquire([], _Attempt, _Inherited, #loop{request = #request{kind = one}, found = [{_Key, Value}]}) ->
    {ok, Value};
acquire([], _Attempt, _Inherited, #loop{found = Found}) ->
    {ok, maps:from_list(Found)};
acquire(Keys, Attempt, Inherited, #loop{request = #request{leases = Leases} = Request} = Loop) ->
    #request{timeout = Timeout, detach = IsDetached} = Request,
    {Answers, Leased} = Leases:acquire(Keys, Attempt, if IsDetached -> Request#request{timeout = none}; true -> Request end),
    %% The lease of a dead loader passes to whoever acquires it, and the other waiters with it.
    Inherited =:= none orelse lists:keymember({load, Inherited}, 2, Answers) orelse roost_pool:finish(Inherited, retry, false),
    use(Answers, Loop#loop{request = Leased#request{timeout = Timeout}}).


use(Answers, #loop{request = #request{detach = true, timeout = Timeout}, deadline = unset} = Loop) ->
    use(Answers, Loop#loop{deadline = roost_deadline:in(Timeout)});
use(Answers, #loop{request = Request, found = Found, deadline = Deadline} = Loop) ->
    roost_refresher:reload([ Key || {Key, {stale, _Value}} <- Answers ], Request, fun reload/2),
    Hits = [ {Key, Value} || {Key, {Tag, Value}} <- Answers, Tag =:= ok orelse Tag =:= stale ],
    Result = case Request#request.detach of
                 true -> roost_detached:load([ Key || {Key, Answer} <- Answers, Answer =:= missing orelse Answer =:= unshared ], Request, Deadline, fun again/2);
                 false -> load(Answers, load, Request)
             end,
    case Result of
        {ok, Loaded} ->
            Waits = [ Answer || {_Key, Wait} = Answer <- Answers, Wait =:= stopped orelse is_wait(Wait) ],
            await(Waits, [ Key || {Key, retry} <- Answers ], Loop#loop{found = Loaded ++ Hits ++ Found});
        Failure ->
            roost_loader:result(Failure)
    end.


is_wait(Answer) -> is_tuple(Answer) andalso element(1, Answer) =:= wait.


load(Answers, Kind, #request{leases = Leases} = Request) ->
    case [ Key || {Key, Answer} <- Answers, Answer =:= unshared orelse is_tuple(Answer) andalso element(1, Answer) =:= load ] of
        [] ->
            {ok, []};
        Keys ->
            Held = [ {Ticket, Key} || {Key, {load, Ticket}} <- Answers ],
            {Outcome, Micros} = roost_loader:run(Keys, Request, Held),
            Parts = [ {Ticket, Key, part(Key, Outcome, Request)} || {Ticket, Key} <- Held ],
            Leases:settle(Parts, Micros div length(Keys), Kind, Request),
            values(Keys, Outcome, Request)
    end.


values(_Keys, Failure, _Request) when element(1, Failure) =:= error; element(1, Failure) =:= raise ->
    Failure;
values(Keys, Outcome, Request) ->
    {ok, [ {Key, element(2, Part)} || Key <- Keys, Part <- [part(Key, Outcome, Request)], Part =/= absent ]}.


%% What a loader's outcome is for one of its keys.
part(_Key, Outcome, #request{kind = one}) -> Outcome;
part(Key, {store, Map, Options}, _Request) when is_map_key(Key, Map) -> {store, map_get(Key, Map), Options};
part(Key, {ok, Map}, _Request) when is_map_key(Key, Map) -> {ok, map_get(Key, Map)};
part(_Key, Outcome, _Request) when element(1, Outcome) =:= store; element(1, Outcome) =:= ok -> absent;
part(_Key, Failure, _Request) -> Failure.


await([], Again, Loop) ->
    acquire(Again, again, none, Loop);
await([{_Key, stopped} | _], _Again, _Loop) ->
    {error, stopped};
await(Waits, Again, #loop{deadline = unset, request = #request{timeout = Timeout}} = Loop) ->
    await(Waits, Again, Loop#loop{deadline = roost_deadline:in(Timeout)});
await([{Key, {wait, Ticket, _, _, _} = Wait} | Waits], Again, #loop{request = #request{leases = Leases} = Request} = Loop) ->
    case Leases:wait(Wait, Loop#loop.deadline, Request) of
        {ok, Value} ->
            await(Waits, Again, Loop#loop{found = [{Key, Value} | Loop#loop.found]});
        absent when Request#request.kind =:= many ->
            await(Waits, Again, Loop);
        inherit when Waits =:= [] ->
            acquire([Key | Again], again, Ticket, Loop);
        Nothing when is_atom(Nothing) ->
            %% Taking a dead loader's lease now would mean holding it through the remaining waits.
            Nothing =:= inherit andalso roost_pool:finish(Ticket, retry, false),
            await(Waits, [Key | Again], Loop);
        Failure ->
            roost_loader:result(Failure)
    end.
