%% @private
%% Learns templates from the caches whose structured values fit none, has those values packed
%% again, and loads the builders. Only a restore waits for it, and the NIF holds all that it has
%% learnt.
-module(roost_learner).
-behaviour(roost_server).

-export([start_link/0, visit/1, keeping_up/2]).
-export([init/1, handle_call/3, handle_info/2]).

%% A cache that is being filled gets this long to show more of its values.
-define(FIRST_PAUSE, 50).

%% After a visit, a cache waits this many times as long as the visit's last walk took. That doubles
%% with each visit that gains nothing.
-define(PAUSE_FACTOR,  8).
-define(LONGEST_PAUSE, 120000).

%% Memory is compacted once this many values have shrunk in one visit.
-define(MANY, 1024).

%% A restore waits for a visit after the first number of entries, and again each time that their
%% number doubles, up to the second.
-define(FIRST_WAIT,  64).
-define(LAST_WAIT,   16384).
-define(WAIT_MILLIS, 1000).

-record(pause, {until :: integer(), factor :: pos_integer()}).

%% When each cache that was visited lately may be visited again.
-type pauses() :: #{roost_nif:cache_id() => #pause{}}.


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], [{hibernate_after, 100}]).


%% For tests: returns once a cache has the templates that it would get in time.
-spec visit(roost:cache()) -> ok.
visit(Cache) ->
    #{id := Id} = roost_store:call(Cache, info),
    gen_server:call(?MODULE, {visit, Id}, infinity).


%% Wraps the function that stores the batches of a restore. A snapshot of a full cache fits a new
%% one only with its templates, so the restore must not get far ahead of the learning.
-spec keeping_up(roost_nif:cache(), Put) -> Put when Put :: fun(([term()]) -> [term()]).
keeping_up(Cache, Put) ->
    Stored = counters:new(1, []),
    case roost_store:call(Cache, stats) of
        #{max_bytes := infinity} -> Put;
        #{} -> fun(Steps) -> put_and_wait(Steps, Put, Stored, Cache) end
    end.


put_and_wait(Steps, Put, Stored, Cache) ->
    Count = counters:get(Stored, 1),
    Due = next_wait(Count, ?FIRST_WAIT),
    case Count + length(Steps) >= Due andalso Due =< ?LAST_WAIT of
        true ->
            {First, Rest} = lists:split(Due - Count, Steps),
            Results = Put(First),
            counters:put(Stored, 1, Due),
            await_visit(Cache),
            Results ++ put_and_wait(Rest, Put, Stored, Cache);
        false ->
            counters:add(Stored, 1, length(Steps)),
            Put(Steps)
    end.


next_wait(Count, Due) when Count < Due -> Due;
next_wait(Count, Due) -> next_wait(Count, 2 * Due).


await_visit(Cache) ->
    #{id := Id} = roost_store:call(Cache, info),
    try
        gen_server:call(?MODULE, {visit, Id}, ?WAIT_MILLIS)
    catch
        exit:_NotRunningOrBusy -> ok
    end.


-spec init([]) -> {ok, pauses()}.
init([]) ->
    self() ! started,
    {ok, #{}}.


-spec handle_call({visit, roost_nif:cache_id()}, gen_server:from(), pauses()) ->
          {reply, ok, pauses()}.
handle_call({visit, Id}, _From, Pauses) ->
    {reply, ok, visit(Id, Pauses)}.


-spec handle_info(term(), pauses()) -> {noreply, pauses()}.
handle_info(started, Pauses) ->
    load_builders(),
    _ = [ self() ! {misfits, Id} || Id <- roost_nif:misfit_caches() ],
    {noreply, Pauses};
handle_info({misfits, Id}, Pauses) ->
    erlang:send_after(max(?FIRST_PAUSE, time_left(Id, Pauses)), self(), {visit, Id}),
    {noreply, Pauses};
handle_info({visit, Id}, Pauses) ->
    {noreply, visit(Id, Pauses)};
handle_info({forget, Id, Pause}, Pauses) when map_get(Id, Pauses) =:= Pause ->
    {noreply, maps:remove(Id, Pauses)};
handle_info(builder_lost, Pauses) ->
    load_builders(),
    {noreply, Pauses};
handle_info(_Other, Pauses) ->
    {noreply, Pauses}.


time_left(Id, Pauses) ->
    case Pauses of
        #{Id := #pause{until = Until}} -> roost_deadline:time_left(Until);
        #{} -> 0
    end.


visit(Id, Pauses) ->
    case is_enabled() of
        true ->
            {Refitted, Micros} = walk(Id, 0),
            Refitted >= ?MANY andalso roost_nif:compact(Id),
            pause(Id, factor(Refitted, maps:get(Id, Pauses, none)), Micros, Pauses);
        false ->
            Pauses
    end.


is_enabled() ->
    application:get_env(roost, templates, true).


factor(0, #pause{factor = Earlier}) -> min(2 * Earlier, 1 bsl 20);
factor(_Refitted, _Earlier) -> ?PAUSE_FACTOR.


pause(Id, Factor, Micros, Pauses) ->
    Millis = min(?LONGEST_PAUSE, Factor * Micros div 1000),
    Pause = #pause{until = roost_deadline:in(Millis), factor = Factor},
    erlang:send_after(2 * ?LONGEST_PAUSE, self(), {forget, Id, Pause}),
    Pauses#{Id => Pause}.


%% Walks the cache for as long as that gains anything. Gives the number of values that were packed
%% again, and the microseconds that the last walk took.
walk(Id, Total) ->
    case timer:tc(fun() -> refit_and_learn(Id) end) of
        {Micros, {0, 0}} -> {Total, Micros};
        {_Micros, {Refitted, _Learnt}} -> walk(Id, Total + Refitted)
    end.


refit_and_learn(Id) ->
    case roost_nif:refit(Id) of
        {Refitted, Families} ->
            Learnt = length(lists:filter(fun learn/1, Families)),
            Learnt > 0 andalso load_builders(),
            {Refitted, Learnt};
        stopped ->
            {0, 0}
    end.


learn({Family, none, Samples}) ->
    roost_nif:add_template(Family, roost_template:learn(Samples), Samples);
learn({Family, Latest, Samples}) ->
    Wider = roost_template:widen(Latest, Samples),
    Wider =/= Latest andalso roost_nif:add_template(Family, Wider, Samples).


%% The NIF builds the values of a template that has no builder.
load_builders() ->
    Unbuilt = roost_nif:unbuilt_templates(),
    case Unbuilt =/= [] andalso is_enabled() andalso roost_builder:can_compile() of
        true -> lists:foreach(fun load_builder/1, Unbuilt);
        false -> ok
    end.


load_builder({Number, Template}) ->
    case roost_builder:load(Number, Template) of
        {ok, Module} -> roost_nif:set_builder(Number, Module);
        error -> ok
    end.
