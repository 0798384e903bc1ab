%% @private
%% Finds loads that wait for each other.
%%
%% While it loads, a process notes in its dictionary the leases it holds and the one it waits for.
%% That needs no cleaning up after a crash, and costs a caller that holds no lease nothing.
-module(roost_cycle).

-export([enter/1, leave/1, is_any_own/1, unless_cyclic/2, hold_for/2, awaited_by/2]).

-export_type([held/0, awaited/0]).

-define(HOLDS,  '$roost_holds').
-define(AWAITS, '$roost_awaits').

-type held() :: [{roost_nif:ticket(), roost:key()}].
%% A lease and its holder, with a module whose awaited_by/2 can tell what that waits for in turn.
-type awaited() :: {module(), pid(), roost_nif:ticket()}.


%% Gives what to pass to leave/1.
-spec enter(held()) -> [held()].
enter(Held) ->
    Outer = holds(),
    put(?HOLDS, [Held | Outer]),
    Outer.


-spec leave([held()]) -> ok.
leave([]) -> erase(?HOLDS), ok;
leave(Outer) -> put(?HOLDS, Outer), ok.


%% For a process that holds leases while another loads, and so waits for that one.
-spec hold_for(awaited(), held()) -> ok.
hold_for(Loader, Held) ->
    _ = enter(Held),
    put(?AWAITS, Loader),
    ok.


holds() ->
    case get(?HOLDS) of
        undefined -> [];
        Holds -> Holds
    end.


%% Whether this process is already loading a key that it was just given a new lease for, as
%% happens when its first lease was cancelled or timed out. A key's hash differs between caches.
-spec is_any_own(held()) -> boolean().
is_any_own(Leases) ->
    case holds() of
        [] ->
            false;
        Holds ->
            New = maps:from_list([ {{Hash, Key}, true} || {{_Id, Hash}, Key} <- Leases ]),
            lists:any(fun({{_Id, Hash}, Key}) -> is_map_key({Hash, Key}, New) end, lists:append(Holds))
    end.


%% Runs `Wait' unless the load waits, through any number of others, for this process. Each process
%% notes its wait before it looks at the others, so the last to join a cycle sees it.
-spec unless_cyclic(awaited(), fun(() -> Result)) -> Result | {error, cycle}.
unless_cyclic({_Module, Owner, _Ticket}, _Wait) when Owner =:= self() ->
    {error, cycle};
unless_cyclic(Awaited, Wait) ->
    case holds() of
        [] ->
            Wait();
        _ ->
            put(?AWAITS, Awaited),
            try leads_here(Awaited, []) of
                true -> {error, cycle};
                false -> Wait()
            after
                erase(?AWAITS)
            end
    end.


leads_here({_Module, Owner, Ticket}, _Seen) when Owner =:= self() ->
    has_ticket(holds(), Ticket);
leads_here({Module, Owner, Ticket}, Seen) ->
    not lists:member(Owner, Seen) andalso leads_here(Module:awaited_by(Owner, Ticket), [Owner | Seen]);
leads_here(undefined, _Seen) ->
    false.


%% What a process waits for, if it holds the ticket.
-spec awaited_by(pid(), roost_nif:ticket()) -> awaited() | undefined.
awaited_by(Owner, Ticket) ->
    Notes = case process_info(Owner, dictionary) of {dictionary, Dictionary} -> Dictionary; undefined -> [] end,
    case has_ticket(proplists:get_value(?HOLDS, Notes, []), Ticket) of
        true -> proplists:get_value(?AWAITS, Notes);
        false -> undefined
    end.


has_ticket(Holds, Ticket) ->
    lists:any(fun(Held) -> lists:keymember(Ticket, 1, Held) end, Holds).
