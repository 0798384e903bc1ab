%% @private
%% Parks the callers that wait for a load, and hands them its outcome. If the loading process dies,
%% one waiter becomes its successor. The server runs no user code, and holds nothing that a waiter
%% can't tell it again.
-module(roost_pool_server).
-behaviour(roost_server).

-export([start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(waiter, {from :: gen_server:from(), monitor :: reference(), is_late :: boolean()}).
-record(load, {
          cache_id :: roost_nif:cache_id(),
          owner :: pid(),
          monitor :: reference(),
          waiters = #{} :: #{pid() => #waiter{}}
         }).

%% A load is here only while someone waits for it.
-type loads() :: #{roost_nif:ticket() => #load{}}.


-spec start_link(atom()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Name) ->
    Options = [{spawn_opt, [{message_queue_data, off_heap}]}],
    roost_server:start_link(Name, ?MODULE, [], Options).


-spec init([]) -> {ok, loads()}.
init([]) ->
    {ok, #{}}.


-spec handle_call(term(), gen_server:from(), loads()) ->
          {reply, term(), loads()} | {noreply, loads()}.
handle_call({wait, Cache, {wait, Ticket, Owner, IsLate, CacheId}}, From, Loads) ->
    %% After a `join' that succeeds, the load's end comes here as a message, behind this one.
    case {roost_store:call_running(Cache, {join, Ticket}), Loads} of
        {stopped, _} ->
            {reply, {error, stopped}, Loads};
        {_, #{Ticket := Load}} ->
            {noreply, Loads#{Ticket := park(From, IsLate, Ticket, Load)}};
        {true, _} ->
            Load = #load{cache_id = CacheId, owner = Owner, monitor = watch(Owner, Ticket)},
            {noreply, Loads#{Ticket => park(From, IsLate, Ticket, Load)}};
        {false, _} ->
            {reply, retry, Loads}
    end.


-spec handle_cast(term(), loads()) -> {noreply, loads()}.
handle_cast({finish, Ticket, Outcome, MayBeStale}, Loads) ->
    {noreply, finish(Ticket, Outcome, MayBeStale, Loads)};
handle_cast({leave, Ticket, Pid}, Loads) ->
    {noreply, leave(Ticket, Pid, Loads)};
handle_cast({stopped, CacheId}, Loads) ->
    Tickets = [ Ticket || {Ticket, #load{cache_id = Id}} <- maps:to_list(Loads), Id =:= CacheId ],
    Release = fun(Ticket, Left) -> finish(Ticket, {error, stopped}, false, Left) end,
    {noreply, lists:foldl(Release, Loads, Tickets)}.


-spec handle_info(term(), loads()) -> {noreply, loads()}.
handle_info({{gone, Ticket}, _Monitor, process, Pid, _Reason}, Loads) ->
    {noreply, leave(Ticket, Pid, Loads)};
handle_info(_Other, Loads) ->
    {noreply, Loads}.


%% Monitors are never flushed, since that would scan a long mailbox once for each waiter. A late
%% message is harmless: it names a dead process, which is no longer a waiter or a loader.
watch(Pid, Ticket) ->
    erlang:monitor(process, Pid, [{tag, {gone, Ticket}}]).


park({Pid, _Tag} = From, IsLate, Ticket, #load{waiters = Waiters} = Load) ->
    Waiter = #waiter{from = From, monitor = watch(Pid, Ticket), is_late = IsLate},
    Load#load{waiters = Waiters#{Pid => Waiter}}.


finish(Ticket, Outcome, MayBeStale, Loads) ->
    case maps:take(Ticket, Loads) of
        {#load{monitor = Monitor, waiters = Waiters}, Others} ->
            demonitor(Monitor),
            Answer = fun(_, Waiter) -> answer(Waiter, reply_for(Waiter, Outcome, MayBeStale)) end,
            maps:foreach(Answer, Waiters),
            Others;
        error ->
            Loads
    end.


reply_for(#waiter{is_late = true}, _Outcome, MayBeStale) when MayBeStale -> retry;
reply_for(_Waiter, Outcome, _MayBeStale) -> Outcome.


answer(#waiter{from = From, monitor = Monitor}, Reply) ->
    demonitor(Monitor),
    gen_server:reply(From, Reply).


%% A process has died or timed out. A successor may time out before it hears that it was chosen.
leave(Ticket, Pid, Loads) ->
    case Loads of
        #{Ticket := #load{owner = Pid} = Load} ->
            keep(Ticket, pass_to_successor(Load), Loads);
        #{Ticket := #load{waiters = #{Pid := #waiter{monitor = Monitor}} = Waiters} = Load} ->
            demonitor(Monitor),
            keep(Ticket, Load#load{waiters = maps:remove(Pid, Waiters)}, Loads);
        _ ->
            Loads
    end.


pass_to_successor(#load{monitor = Monitor, waiters = Waiters} = Load) ->
    demonitor(Monitor),
    {Successor, #waiter{from = From, monitor = Its}, _} = maps:next(maps:iterator(Waiters)),
    gen_server:reply(From, take_over),
    Load#load{owner = Successor, monitor = Its, waiters = maps:remove(Successor, Waiters)}.


keep(Ticket, #load{monitor = Monitor, waiters = Waiters}, Loads) when map_size(Waiters) =:= 0 ->
    demonitor(Monitor),
    maps:remove(Ticket, Loads);
keep(Ticket, Load, Loads) ->
    Loads#{Ticket := Load}.
