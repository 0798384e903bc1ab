%% @private
%% Emits the telemetry events `[roost, stats]' and `[roost, activity]' for each named cache.
-module(roost_reporter).
-behaviour(roost_server).

-export([start_link/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

%% The stats that only grow.
-define(COUNTERS,
        [hits, misses, evictions, expirations, loads, load_failures, load_time_us, shared_loads,
         abandoned_loads, skipped_reloads, too_large, dropped_notices, zero_copy_hits,
         cluster_gaps, warm_failures, left_out, lost_entries]).

%% The stats of each named cache at its last event.
-type counts() :: #{roost_nif:cache_id() => map()}.


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


-spec init([]) -> {ok, counts(), timeout()}.
init([]) ->
    {ok, counts(all_stats()), interval()}.


-spec handle_call(term(), gen_server:from(), counts()) ->
          {reply, {error, unknown_call}, counts(), timeout()}.
handle_call(_Request, _From, Counts) ->
    {reply, {error, unknown_call}, Counts, interval()}.


-spec handle_cast(term(), counts()) -> {noreply, counts(), timeout()}.
handle_cast(_Request, Counts) ->
    {noreply, Counts, interval()}.


-spec handle_info(term(), counts()) -> {noreply, counts(), timeout()}.
handle_info(timeout, Counts) ->
    case is_watched() of
        true -> {noreply, report(all_stats(), Counts), interval()};
        false -> {noreply, Counts, interval()}
    end;
handle_info(_Other, Counts) ->
    {noreply, Counts, interval()}.


is_watched() ->
    lists:any(fun roost_telemetry:has_handler/1, [[roost, stats], [roost, activity]]).


all_stats() ->
    [ {Id, Name, Stats}
      || Name <- roost_nif:names(),
         {Handle, #{id := Id}} <- [roost_store:info(Name)],
         #{} = Stats <- [roost_store:call_running(Handle, stats)] ].


counts(AllStats) ->
    maps:from_list([ {Id, Stats} || {Id, _Name, Stats} <- AllStats ]).


report(AllStats, Earlier) ->
    _ = [ emit(Name, Stats, maps:get(Id, Earlier, #{})) || {Id, Name, Stats} <- AllStats ],
    counts(AllStats).


emit(Name, Stats, Earlier) ->
    Numbers = maps:filter(fun(_Stat, Value) -> is_number(Value) end, Stats),
    telemetry:execute([roost, stats], Numbers, #{cache => Name}),
    Gain = fun(Stat, Count) -> Count - maps:get(Stat, Earlier, 0) end,
    Gains = maps:map(Gain, maps:with(?COUNTERS, Stats)),
    telemetry:execute([roost, activity], Gains, #{cache => Name}).


interval() ->
    application:get_env(roost, stats_interval, 10000).
