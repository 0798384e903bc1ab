%% @private
%% The steps of every fetch, of one key or many and under any backend: acquire the keys, load those
%% that were leased, and wait for the rest. It ends its own loads before it waits for others', so
%% two batches that overlap can't wait for each other. Keys whose load ended in nothing go round
%% again.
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
acquire(Keys, Attempt, Inherited, #loop{request = Request} = Loop) ->
    #request{leases = Leases, timeout = Timeout} = Request,
    {Answers, Leased} = Leases:acquire(Keys, Attempt, for_acquiring(Request)),
    pass_on_unless_leased(Inherited, Answers),
    use(Answers, Loop#loop{request = Leased#request{timeout = Timeout}}).


%% The caller of a detached fetch takes no lease: its worker does.
for_acquiring(#request{detach = true} = Request) -> Request#request{timeout = none};
for_acquiring(Request) -> Request.


%% The lease of a dead loader passes to whoever acquires it, and the other waiters with it.
pass_on_unless_leased(none, _Answers) ->
    ok;
pass_on_unless_leased(Inherited, Answers) ->
    case lists:keymember({load, Inherited}, 2, Answers) of
        true -> ok;
        false -> roost_pool:finish(Inherited, retry, false)
    end.


use(Answers, #loop{request = #request{detach = true}, deadline = unset} = Loop) ->
    use(Answers, with_deadline(Loop));
use(Acquired, #loop{request = Given, found = Found} = Loop) ->
    {Answers, Request} = unless_private(Acquired, Given),
    Stale = [ {Key, Value} || {Key, {stale, Value}} <- Answers ],
    Refreshing = Request#request{refresh = start_reload(Stale, Given)},
    case load_and_refresh(Answers, Stale, Loop#loop{request = Refreshing}) of
        {ok, Loaded} ->
            Hits = [ {Key, Value} || {Key, {ok, Value}} <- Answers ],
            Waits = [ {Key, Answer} || {Key, Answer} <- Answers, is_to_await(Answer) ],
            Again = [ Key || {Key, retry} <- Answers ],
            await(Waits, Again, Loop#loop{found = Loaded ++ Hits ++ Found});
        Failure ->
            roost_loader:result(Failure)
    end.


%% A caller whose loads are private loads each missing key itself, and gives its leases back.
unless_private(Answers, #request{leases = Leases} = Request) ->
    case lists:any(fun is_missing/1, Answers) andalso roost_loader:is_private(Request) of
        true ->
            Unused = [ {Ticket, Key, retry} || {Key, {load, Ticket}} <- Answers ],
            Leases:finish(Unused, 0, load, Request),
            {lists:map(fun unshared_if_missing/1, Answers), Request#request{detach = false}};
        false ->
            {Answers, Request}
    end.


is_missing({_Key, Answer}) when Answer =:= missing; element(1, Answer) =:= wait -> true;
is_missing({_Key, Answer}) -> is_to_load(Answer).


unshared_if_missing({Key, _Answer} = Acquired) ->
    case is_missing(Acquired) of
        true -> {Key, unshared};
        false -> Acquired
    end.


%% Gives `wait' if the caller has to run the reload.
start_reload(Stale, #request{refresh = Refresh}) when Stale =:= []; Refresh =:= wait ->
    Refresh;
start_reload(Stale, Request) ->
    case roost_refresher:reload([ Key || {Key, _Value} <- Stale ], Request, fun reload/2) of
        ok -> background;
        too_large -> wait
    end.


load_and_refresh(Answers, Stale, #loop{request = Request} = Loop) ->
    case load_missing(Answers, Loop) of
        {ok, Loaded} -> add(Loaded, refresh(Stale, Request));
        Failure -> Failure
    end.


add(Pairs, {ok, More}) -> {ok, Pairs ++ More};
add(_Pairs, Failure) -> Failure.


%% Under `wait', reloads in this process those that nobody else has begun to.
refresh(Stale, #request{refresh = Refresh}) when Stale =:= []; Refresh =:= background ->
    {ok, Stale};
refresh(Stale, #request{leases = Leases} = Request) ->
    Old = maps:from_list(Stale),
    {Answers, Leased} = Leases:acquire(maps:keys(Old), reload, Request),
    {Mine, _Request} = unless_private([ Answer || {_, {load, _}} = Answer <- Answers ], Leased),
    Keys = [ Key || {Key, _Lease} <- Mine ],
    Others = maps:to_list(maps:without(Keys, Old)),
    case load(Mine, reload, Leased) of
        {ok, Reloaded} -> {ok, Others ++ Reloaded};
        {raise, throw, _Thrown, _Stacktrace} = Throw -> Throw;
        Failure -> add(Others, fall_back(Keys, Failure, Request))
    end.


%% The fallback reads the cache again, so that a value deleted during the load is not served.
fall_back(Keys, Failure, #request{leases = Leases, cache = Cache} = Request) ->
    Deadline = roost_deadline:in(Request#request.timeout),
    Looking = Request#request{timeout = none, deadline = Deadline},
    {Answers, _Unleased} = Leases:acquire(Keys, again, Looking),
    case [ {Key, Value} || {Key, {ok, Value}} <- Answers ] of
        Found when length(Found) =:= length(Keys) ->
            roost_refresher:report(Cache, reload, Failure),
            {ok, Found};
        _SomeAreGone ->
            Failure
    end.


with_deadline(#loop{request = #request{timeout = Timeout}} = Loop) ->
    Loop#loop{deadline = roost_deadline:in(Timeout)}.


is_to_await(stopped) -> true;
is_to_await({wait, _Ticket, _Owner, _IsLate, _CacheId}) -> true;
is_to_await(_Answer) -> false.


is_to_load(unshared) -> true;
is_to_load({load, _Ticket}) -> true;
is_to_load(_Answer) -> false.


load_missing(Answers, #loop{request = #request{detach = true} = Request, deadline = Deadline}) ->
    Missing = [ Key || {Key, Answer} <- Answers, Answer =:= missing orelse Answer =:= unshared ],
    roost_detached:load(Missing, Request, Deadline, fun again/2);
load_missing(Answers, #loop{request = Request}) ->
    load(Answers, load, Request).


load(Answers, Kind, #request{leases = Leases} = Request) ->
    case [ Key || {Key, Answer} <- Answers, is_to_load(Answer) ] of
        [] ->
            {ok, []};
        Keys ->
            Held = [ {Ticket, Key} || {Key, {load, Ticket}} <- Answers ],
            {Outcome, Micros} = roost_loader:run(Keys, Request, Held),
            Parts = [ {Ticket, Key, part(Key, Outcome, Request)} || {Ticket, Key} <- Held ],
            _ = [ Leases:finish(Parts, Micros div length(Keys), Kind, Request) || Parts =/= [] ],
            count_unshared(length(Keys) - length(Held), Micros div length(Keys), Outcome, Request),
            values(Keys, Outcome, Request)
    end.


%% Other loads are counted when their lease ends.
count_unshared(0, _Micros, _Outcome, _Request) ->
    ok;
count_unshared(Keys, Micros, Outcome, #request{cache = Cache}) ->
    HasFailed = element(1, Outcome) =:= error orelse element(1, Outcome) =:= raise,
    _ = roost_store:call_running(Cache, {count_loads, Keys, Keys * Micros, HasFailed}),
    ok.


values(_Keys, {error, _Reason} = Error, _Request) ->
    Error;
values(_Keys, {raise, _Class, _Reason, _Stacktrace} = Crash, _Request) ->
    Crash;
values(Keys, Outcome, Request) ->
    Parts = [ {Key, part(Key, Outcome, Request)} || Key <- Keys ],
    {ok, [ {Key, value(Part)} || {Key, Part} <- Parts, Part =/= absent ]}.


value({store, Value, _Write}) -> Value;
value({ok, Value}) -> Value.


%% What a loader's outcome is for one of its keys.
part(_Key, Outcome, #request{kind = one}) ->
    Outcome;
part(Key, {store, Map, Write}, _Request) when is_map_key(Key, Map) ->
    {store, map_get(Key, Map), Write};
part(Key, {ok, Map}, _Request) when is_map_key(Key, Map) ->
    {ok, map_get(Key, Map)};
part(_Key, {store, _Map, _Write}, _Request) ->
    absent;
part(_Key, {ok, _Map}, _Request) ->
    absent;
part(_Key, Failure, _Request) ->
    Failure.


await([], Again, Loop) ->
    acquire(Again, again, none, Loop);
await([{_Key, stopped} | _], _Again, _Loop) ->
    {error, stopped};
await(Waits, Again, #loop{deadline = unset} = Loop) ->
    await(Waits, Again, with_deadline(Loop));
await([{Key, {wait, Ticket, _, _, _} = Wait} | Waits], Again, Loop) ->
    #loop{request = Request, found = Found, deadline = Deadline} = Loop,
    #request{leases = Leases, kind = Kind} = Request,
    case Leases:wait(Wait, Deadline, Request) of
        {ok, Value} ->
            await(Waits, Again, Loop#loop{found = [{Key, Value} | Found]});
        absent when Kind =:= many ->
            await(Waits, Again, Loop);
        take_over when Waits =:= [] ->
            acquire([Key | Again], again, Ticket, Loop);
        take_over ->
            %% Taking a dead loader's lease now would mean holding it through the remaining waits.
            roost_pool:finish(Ticket, retry, false),
            await(Waits, [Key | Again], Loop);
        Nothing when is_atom(Nothing) ->
            await(Waits, [Key | Again], Loop);
        Failure ->
            roost_loader:result(Failure)
    end.
