%% @private
%% Finds loads that wait for each other.
%%
%% While it loads, a process notes in its dictionary the leases it holds and the one it waits for.
%% That needs no cleaning up after a crash, and costs a caller that holds no lease nothing.
-module(roost_cycle).

-export([enter/1, leave/1, is_any_own/1]).
-export([unless_cyclic/2, while_awaiting/2, hold_for/2, awaited_by/2]).

-export([own_ticket/0, hold/1]).

-export_type([held/0, holds/0, awaited/0]).

-define(HOLDS,  '$roost_holds').
-define(AWAITS, '$roost_awaits').

%% Others copy the dictionary to read it, so a larger batch goes in a table.
-define(MOST_IN_DICTIONARY, 64).

-type held() :: [{roost_nif:ticket(), roost:key()}].
%% A process usually holds one lease. Several are kept by the hash of their keys.
-opaque holds() :: {one, roost_nif:ticket(), roost:key()} |
                   {#{integer() => held()}, [ets:table()]} |
                   undefined.
%% A lease and its holder, with a module whose awaited_by/2 can tell what that waits for in turn.
-type awaited() :: {module(), pid(), roost_nif:ticket()}.


%% Gives what to pass to leave/1.
-spec enter(held()) -> holds().
enter(Held) ->
    put(?HOLDS, add(Held, get(?HOLDS))).


add([{Ticket, Key}], undefined) ->
    {one, Ticket, Key};
add(Held, undefined) ->
    add(Held, {#{}, []});
add(Held, {one, Ticket, Key}) ->
    add(Held, add([{Ticket, Key}], {#{}, []}));
add(Held, {ByHash, Tables}) when length(Held) > ?MOST_IN_DICTIONARY ->
    Table = ets:new(?MODULE, [duplicate_bag]),
    ets:insert(Table, [ {Hash, Lease} || {{_Id, Hash}, _Key} = Lease <- Held ]),
    {ByHash, [Table | Tables]};
add(Held, {ByHash, Tables}) ->
    {lists:foldl(fun add_by_hash/2, ByHash, Held), Tables}.


add_by_hash({{_Id, Hash}, _Key} = Lease, ByHash) ->
    ByHash#{Hash => [Lease | maps:get(Hash, ByHash, [])]}.


-spec leave(holds()) -> ok.
leave(undefined) ->
    delete_added_table(tables(erase(?HOLDS)), []);
leave(Outer) ->
    Inner = put(?HOLDS, Outer),
    delete_added_table(tables(Inner), tables(Outer)).


delete_added_table([Added | _] = Inner, Outer) when Inner =/= Outer ->
    ets:delete(Added),
    ok;
delete_added_table(_Inner, _Outer) ->
    ok.


tables({_ByHash, Tables}) -> Tables;
tables(_Holds) -> [].


with_hash(Hash, {one, {_Id, Hash} = Ticket, Key}) ->
    [{Ticket, Key}];
with_hash(Hash, {ByHash, Tables}) ->
    try
        InTables = [ Lease || Table <- Tables, {_Hash, Lease} <- ets:lookup(Table, Hash) ],
        maps:get(Hash, ByHash, []) ++ InTables
    catch
        error:badarg -> []
    end;
with_hash(_Hash, _Holds) ->
    [].


%% Makes a ticket that belongs to no key. A process that others wait for holds it, so that a cycle
%% through that process is found.
-spec own_ticket() -> roost_nif:ticket().
own_ticket() -> {erlang:unique_integer([positive]), 1 bsl 59 - 1}.


-spec hold(roost_nif:ticket()) -> ok.
hold(Ticket) ->
    _ = enter([{Ticket, Ticket}]),
    ok.


%% Notes that this process, which may hold leases, waits for another's load.
-spec hold_for(awaited(), held()) -> ok.
hold_for(Loader, Held) ->
    _ = enter(Held),
    put(?AWAITS, Loader),
    ok.


%% Whether this process is already loading a key that it was just given a new lease for, as
%% happens when its first lease was cancelled or timed out. A key's hash differs between caches.
-spec is_any_own(held()) -> boolean().
is_any_own(Leases) ->
    case get(?HOLDS) of
        undefined -> false;
        Holds -> lists:any(fun(Lease) -> has_key(Holds, Lease) end, Leases)
    end.


has_key(Holds, {{_Id, Hash}, Key}) ->
    lists:any(fun({_Ticket, Own}) -> Own =:= Key end, with_hash(Hash, Holds)).


%% Runs `Wait' unless the load waits, through any number of others, for this process. Each process
%% notes its wait before it looks at the others, so the last to join a cycle sees it.
-spec unless_cyclic(awaited(), fun(() -> Result)) -> Result | {error, cycle}.
unless_cyclic({_Module, Owner, _Ticket}, _Wait) when Owner =:= self() ->
    {error, cycle};
unless_cyclic(Awaited, Wait) ->
    while_awaiting(Awaited, fun() -> check_and_wait(Awaited, Wait) end).


check_and_wait(Awaited, Wait) ->
    case get(?HOLDS) =/= undefined andalso leads_here(Awaited, []) of
        true -> {error, cycle};
        false -> Wait()
    end.


-spec while_awaiting(awaited(), fun(() -> Result)) -> Result.
while_awaiting(Awaited, Wait) ->
    put(?AWAITS, Awaited),
    try
        Wait()
    after
        erase(?AWAITS)
    end.


leads_here({_Module, Owner, Ticket}, _Seen) when Owner =:= self() ->
    has_ticket(get(?HOLDS), Ticket);
leads_here({Module, Owner, Ticket}, Seen) ->
    case lists:member(Owner, Seen) of
        true -> false;
        false -> leads_here(Module:awaited_by(Owner, Ticket), [Owner | Seen])
    end;
leads_here(undefined, _Seen) ->
    false.


%% What a process waits for, if it holds the ticket.
-spec awaited_by(pid(), roost_nif:ticket()) -> awaited() | undefined.
awaited_by(Owner, Ticket) ->
    Notes = dictionary(Owner),
    case has_ticket(proplists:get_value(?HOLDS, Notes), Ticket) of
        true -> proplists:get_value(?AWAITS, Notes);
        false -> undefined
    end.


dictionary(Pid) ->
    case process_info(Pid, dictionary) of
        {dictionary, Dictionary} -> Dictionary;
        undefined -> []
    end.


has_ticket(Holds, {_Id, Hash} = Ticket) ->
    lists:keymember(Ticket, 1, with_hash(Hash, Holds)).
