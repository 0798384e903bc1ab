%% @private
%% Fetches missing keys in a supervised worker, which goes on if its caller dies or stops waiting.
-module(roost_detached).

-export([load/4]).

-include("../base/roost_internal.hrl").

%% A worker dies with its supervisor. A caller does not start one again and again.
-define(MOST_WORKERS, 5).

%% Fetches the keys in the calling process.
-type fetcher() :: fun(([roost:key()], #request{}) -> {ok, term()} | {error, term()}).
-type result() :: {ok, [{roost:key(), roost:value()}]} | roost_loader:outcome().


-spec load([roost:key()], #request{}, roost_deadline:deadline(), fetcher()) -> result().
load([], _Request, _Deadline, _Fetch) ->
    {ok, []};
load(Keys, Request, Deadline, Fetch) ->
    roost_running:require(),
    Plain = Request#request{detach = false},
    case roost_worker:context(Request#request.cache, {Keys, Plain}) of
        too_large -> fetch(Keys, Plain, Fetch);
        Context -> delegate(Keys, Plain, Fetch, Context, Deadline, ?MOST_WORKERS)
    end.


fetch(Keys, #request{kind = Kind} = Request, Fetch) ->
    try Fetch(Keys, Request) of
        {ok, Value} when Kind =:= one -> {ok, [{hd(Keys), Value}]};
        {ok, Values} -> {ok, maps:to_list(Values)};
        {error, _} = Error -> Error
    catch
        Class:Reason:Stacktrace -> {raise, Class, Reason, Stacktrace}
    end.


delegate(Keys, Request, Fetch, Context, Deadline, Tries) ->
    case run_worker(Keys, Request, Fetch, Context, Deadline) of
        {died, _Reason} when Tries > 1 ->
            delegate(Keys, Request, Fetch, Context, Deadline, Tries - 1);
        {died, Reason} -> exit(Reason);
        unsendable -> fetch(Keys, Request, Fetch);
        Result -> Result
    end.


run_worker(Keys, Request, Fetch, Context, Deadline) ->
    Caller = self(),
    Alias = alias(),
    %% The worker holds a ticket of its own, so that a cycle through it is seen.
    Ticket = roost_cycle:own_ticket(),
    Work = fun() -> work(Keys, Request, Fetch, Context, Ticket, {Caller, Alias, Deadline}) end,
    {Worker, Monitor} = spawn_monitor(Work),
    Await = fun() -> await(Worker, Monitor, Alias, Deadline) end,
    Result = roost_cycle:while_awaiting({roost_cycle, Worker, Ticket}, Await),
    stop_listening(Monitor, Alias),
    Result.


await(Worker, Monitor, Alias, Deadline) ->
    Worker ! {Alias, go},
    receive
        {Alias, Answer} -> Answer;
        {'DOWN', Monitor, process, _, Reason} -> {died, Reason}
    after
        roost_deadline:time_left(Deadline) ->
            {error, timeout}
    end.


stop_listening(Monitor, Alias) ->
    unalias(Alias),
    demonitor(Monitor, [flush]),
    receive
        {Alias, _TooLate} -> ok
    after
        0 ->
            ok
    end.


work(Keys, Request, Fetch, Context, Ticket, {Caller, Alias, Deadline}) ->
    roost_worker:enter(Context, roost_refresher:adopt(Request)),
    _ = roost_cycle:enter([{Ticket, Alias}]),
    await_go(Caller, Alias),
    Isolated = Request#request{loader = roost_isolated:loader(Request, Context)},
    Result = fetch(Keys, Isolated, Fetch),
    case is_process_alive(Caller) andalso roost_deadline:time_left(Deadline) =/= 0 of
        true -> ok;
        false -> roost_refresher:report(Result)
    end,
    case roost_term:is_sendable(Result) of
        true -> Alias ! {Alias, Result};
        false -> Alias ! {Alias, unsendable}
    end.


await_go(Caller, Alias) ->
    Monitor = monitor(process, Caller),
    receive
        {Alias, go} -> demonitor(Monitor, [flush]);
        {'DOWN', Monitor, process, _, _} -> true
    end.
