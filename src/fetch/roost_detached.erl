%% @private
%% Fetches missing keys in a worker, which goes on if its caller dies or stops waiting.
-module(roost_detached).

-export([load/4]).

-include("../base/roost_internal.hrl").

%% A worker dies with its supervisor, so a caller starts only this many.
-define(MOST_WORKERS, 5).

%% Fetches the keys in the calling process.
-type fetcher() :: fun(([roost:key()], #request{}) -> {ok, term()} | {error, term()}).
-type result() :: {ok, [{roost:key(), roost:value()}]} | roost_loader:outcome().


-spec load([roost:key()], #request{}, roost_deadline:deadline(), fetcher()) -> result().
load([], _Request, _Deadline, _Fetch) ->
    {ok, []};
load(Keys, #request{cache = Cache} = Request, Deadline, Fetch) ->
    roost_running:require(),
    Here = Request#request{detach = false},
    InWorker = Here#request{job = {detached, roost_refresher:time_limit(Request)}},
    Caller = self(),
    Work = fun() ->
                   roost_refresher:supervise_self(),
                   report_if_unawaited(fetch(Keys, InWorker, Fetch), Cache, Caller, Deadline)
           end,
    case in_worker(Work, roost_inherit:context(Cache, {Keys, Here}), Deadline, ?MOST_WORKERS) of
        too_large -> fetch(Keys, Here, Fetch);
        timeout -> {error, timeout};
        Ending -> roost_job:result(Ending)
    end.


in_worker(_Work, too_large, _Deadline, _Tries) ->
    too_large;
in_worker(Work, Context, Deadline, Tries) ->
    case roost_job:run_detached(Work, Context, roost_deadline:time_left(Deadline)) of
        {died, _Reason} when Tries > 1 -> in_worker(Work, Context, Deadline, Tries - 1);
        Ending -> Ending
    end.


fetch(Keys, #request{kind = Kind} = Request, Fetch) ->
    try Fetch(Keys, Request) of
        {ok, Value} when Kind =:= one -> {ok, [{hd(Keys), Value}]};
        {ok, Values} -> {ok, maps:to_list(Values)};
        {error, _} = Error -> Error
    catch
        Class:Reason:Stacktrace -> {raise, Class, Reason, Stacktrace}
    end.


report_if_unawaited(Result, Cache, Caller, Deadline) ->
    case is_process_alive(Caller) andalso roost_deadline:time_left(Deadline) =/= 0 of
        true -> ok;
        false -> roost_refresher:report(Cache, detached, Result)
    end,
    Result.
