%% @private
%% Fetches many keys with one call of the loader. It ends its own loads before it waits for
%% others', so two batches that overlap can't wait for each other.
-module(roost_fetch_many).

-export([fetch/2, only/2, part/2]).

-include("roost_internal.hrl").

-record(round, {
          found :: [{roost:key(), roost:value()}],
          %% A key that is too large to store has no ticket.
          leased = [] :: [{roost_nif:ticket() | none, roost:key()}],
          waits = [] :: [{roost:key(), roost_nif:acquired() | stopped}]
         }).


-spec fetch(term(), #request{}) -> {ok, #{roost:key() => roost:value()}} | {error, term()}.
fetch(Keys, #request{cache = Cache} = Request) ->
    case roost_cluster:mode(Cache) of
        partition -> roost_partition_fetch:fetch_many(roost_batch:keys(Keys), Request);
        _ -> next_round(roost_batch:keys(Keys), first, [], Request, unset)
    end.


%% A further round is needed only for keys whose load, by another process, ended in nothing.
next_round([], _Try, Found, _Request, _Deadline) ->
    {ok, maps:from_list(Found)};
next_round(Keys, Try, Found, Request, Deadline) ->
    Sort = fun(Key, Round) -> sort(roost_fetch:acquire(Request#request{key = Key}, Try), Key, Request, Round) end,
    #round{found = Hits, leased = Leased, waits = Waits} = lists:foldl(Sort, #round{found = Found}, Keys),
    case load(lists:reverse(Leased), Request) of
        {ok, Loaded} when Deadline =:= unset ->
            await(others(Waits, Leased), [], Loaded ++ Hits, Request, roost_fetch:deadline(Request));
        {ok, Loaded} ->
            await(others(Waits, Leased), [], Loaded ++ Hits, Request, Deadline);
        {error, _} = Error ->
            Error
    end.


sort({ok, Value}, Key, _Request, #round{found = Found} = Round) ->
    Round#round{found = [{Key, Value} | Found]};
sort({stale, Value}, Key, #request{loader = Loader} = Request, Round) ->
    roost_refresher:reload(Request#request{key = Key, loader = fun() -> only(Key, Loader([Key])) end}),
    sort({ok, Value}, Key, Request, Round);
sort({load, Ticket}, Key, _Request, #round{leased = Leased} = Round) ->
    Round#round{leased = [{Ticket, Key} | Leased]};
sort(unshared, Key, Request, Round) ->
    sort({load, none}, Key, Request, Round);
sort(WaitOrStopped, Key, _Request, #round{waits = Waits} = Round) ->
    Round#round{waits = [{Key, WaitOrStopped} | Waits]}.


%% A batch loader's result, as that of a loader of one key.
-spec only(roost:key(), term()) -> roost:loader_result(roost:value()) | {atom(), term()}.
only(Key, {Tag, Map}) when Tag =/= error, is_map_key(Key, Map) -> {Tag, map_get(Key, Map)};
only(Key, {ok, Map, Options}) when is_map_key(Key, Map) -> {ok, map_get(Key, Map), Options};
only(_Key, {error, _} = Error) -> Error;
only(_Key, _Other) -> {error, absent}.


%% A key that is listed twice waits for this very batch.
others([], _Leased) ->
    [];
others(Waits, Leased) ->
    Own = maps:from_list(Leased),
    lists:filter(fun({_Key, {wait, Ticket, _, _, _}}) -> not is_map_key(Ticket, Own);
                    ({_Key, stopped}) -> true
                 end,
                 Waits).


load([], _Request) ->
    {ok, []};
load(Leased, Request) ->
    Keys = [ Key || {_Ticket, Key} <- Leased ],
    Held = [ Lease || {{_, _}, _Key} = Lease <- Leased ],
    {Outcome, Micros} = roost_loader:run_batch(Keys, Request, Held),
    Share = Micros div length(Keys),
    Settle = fun({Ticket, Key}) ->
                     roost_loader:settle(Request#request{key = Key}, Ticket, {part(Key, Outcome), Share}, load)
             end,
    lists:foreach(Settle, Held),
    case roost_loader:result(Outcome) of
        {ok, Map} -> {ok, [ {Key, map_get(Key, Map)} || Key <- Keys, is_map_key(Key, Map) ]};
        {error, _} = Error -> Error
    end.


%% What a batch's outcome is for one of its keys.
-spec part(roost:key(), roost_loader:outcome()) -> roost_loader:outcome().
part(Key, {store, Map, Options}) when is_map_key(Key, Map) -> {store, map_get(Key, Map), Options};
part(Key, {ok, Map}) when is_map_key(Key, Map) -> {ok, map_get(Key, Map)};
part(_Key, Outcome) when element(1, Outcome) =:= store; element(1, Outcome) =:= ok -> absent;
part(_Key, Failure) -> Failure.


await([], Again, Found, Request, Deadline) ->
    next_round(Again, again, Found, Request, Deadline);
await([{_Key, stopped} | _], _Again, _Found, _Request, _Deadline) ->
    {error, stopped};
await([{Key, {wait, Ticket, _, _, _} = Wait} | Waits], Again, Found, #request{cache = Cache} = Request, Deadline) ->
    case roost_fetch:wait(Cache, Wait, Deadline) of
        {ok, Value} ->
            await(Waits, Again, [{Key, Value} | Found], Request, Deadline);
        absent ->
            await(Waits, Again, Found, Request, Deadline);
        retry ->
            await(Waits, [Key | Again], Found, Request, Deadline);
        inherit ->
            %% Taking the lease now would mean holding it through the remaining waits.
            roost_pool:finish(Ticket, retry, false),
            await(Waits, [Key | Again], Found, Request, Deadline);
        Failure ->
            roost_loader:result(Failure)
    end.
