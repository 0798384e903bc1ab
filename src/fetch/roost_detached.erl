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
    case roost_term:is_sendable({Keys, Plain}) of
        true -> delegate(Keys, Plain, Fetch, Deadline, ?MOST_WORKERS);
        false -> fetch(Keys, Plain, Fetch)
    end.


fetch(Keys, #request{kind = Kind} = Request, Fetch) ->
    try Fetch(Keys, Request) of
        {ok, Value} when Kind =:= one -> {ok, [{hd(Keys), Value}]};
        {ok, Values} -> {ok, maps:to_list(Values)};
        {error, _} = Error -> Error
    catch
        Class:Reason:Stacktrace -> {raise, Class, Reason, Stacktrace}
    end.


delegate(Keys, Request, Fetch, Deadline, Tries) ->
    {Caller, Context, Alias} = {self(), roost_worker:context(), alias()},
    %% The worker holds a ticket of its own, so that a cycle through it is seen.
    Ticket = roost_cycle:own_ticket(),
    {Worker, Monitor} = spawn_monitor(fun() -> work(Keys, Request, Fetch, Context, Ticket, {Caller, Alias, Deadline}) end),
    Await = fun() ->
                    Worker ! {Alias, go},
                    receive
                        {Alias, Answer} -> Answer;
                        {'DOWN', Monitor, process, _, Why} -> {died, Why}
                    after
                        roost_deadline:time_left(Deadline) ->
                            {error, timeout}
                    end
            end,
    Result = roost_cycle:while_awaiting({roost_cycle, Worker, Ticket}, Await),
    unalias(Alias),
    demonitor(Monitor, [flush]),
    receive {Alias, _TooLate} -> ok after 0 -> ok end,
    case Result of
        {died, _Reason} when Tries > 1 -> delegate(Keys, Request, Fetch, Deadline, Tries - 1);
        {died, Reason} -> exit(Reason);
        unsendable -> fetch(Keys, Request, Fetch);
        _ -> Result
    end.


work(Keys, Request, Fetch, Context, Ticket, {Caller, Alias, Deadline}) ->
    roost_worker:enter(Context, roost_refresher:adopt(Request)),
    _ = roost_cycle:enter([{Ticket, Alias}]),
    Monitor = monitor(process, Caller),
    receive {Alias, go} -> demonitor(Monitor, [flush]); {'DOWN', Monitor, process, _, _} -> true end,
    Result = fetch(Keys, Request#request{loader = roost_isolated:loader(Request, Context)}, Fetch),
    IsAwaited = is_process_alive(Caller) andalso roost_deadline:time_left(Deadline) =/= 0,
    IsAwaited orelse roost_refresher:report(Result),
    Alias ! {Alias, case roost_term:is_sendable(Result) of true -> Result; false -> unsendable end}.
