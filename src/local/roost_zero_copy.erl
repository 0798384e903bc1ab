%% @private
%% Publishes the most read values of caches with `zero_copy' as persistent terms, in batches.
%%
%% Erasing a persistent term makes every process scan its heap. So a batch is retired only when most
%% of it is waste, and only one a minute over all caches. No read depends on this process.
-module(roost_zero_copy).
-behaviour(gen_server).

-export([start_link/0, value/2, advance_clock/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(TICK, 250).

%% The NIF fills batches up to this size.
-define(BATCH_BYTES, (4 * 1024 * 1024)).

-define(SCAN_INTERVAL, 65000).
-define(AGE_INTERVAL,  20000).

%% A cache may publish this many batches that are not full at once, and then one for each scan interval.
-define(SMALL_BATCHES, 5).

%% Batches take at most this share of the VM's literal area, and nothing once that is half full.
-define(LITERAL_SHARE, 5).

%% A cache that is emptied again within this long waits for the scans that it has caused.
-define(EMPTIED_OFTEN, 600000).

-record(cache, {
          %% By key, the bytes of each batch and how many of them are waste.
          batches = #{} :: #{integer() => {non_neg_integer(), non_neg_integer()}},
          %% Values that are yet to be published, and their bytes.
          candidates = none :: {reference(), non_neg_integer()} | none,
          review_at :: integer(),
          age_at :: integer(),
          %% Each small batch moves this a scan interval ahead.
          credit_at :: integer(),
          emptied_at = [] :: [integer()]
         }).
-record(state, {caches = #{} :: #{roost_nif:cache_id() => #cache{}}, scan_at :: integer(), skew = 0 :: non_neg_integer()}).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% The value at a place. If its batch has gone, the NIF will not name that place again.
-spec value(integer(), pos_integer()) -> {ok, term()} | error.
value(Batch, Index) ->
    case persistent_term:get(Batch, gone) of
        {?MODULE, Values} -> {ok, element(Index, Values)};
        _ -> roost_nif:withdraw_batch(Batch), error
    end.


%% For tests: moves this process's clock, and returns after it has done what is then due.
-spec advance_clock(non_neg_integer()) -> ok.
advance_clock(Millis) ->
    gen_server:call(?MODULE, {advance_clock, Millis}, infinity).


-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    erase_all(),
    self() ! tick,
    {ok, #state{scan_at = erlang:monotonic_time(millisecond) + ?SCAN_INTERVAL}}.


erase_all() ->
    lists:foreach(fun retire/1, [ Key || {Key, {?MODULE, _Values}} <- persistent_term:get(), is_integer(Key) ]).


retire(Key) ->
    roost_nif:withdraw_batch(Key),
    persistent_term:erase(Key).


-spec handle_call({advance_clock, non_neg_integer()}, gen_server:from(), #state{}) -> {reply, ok, #state{}}.
handle_call({advance_clock, Millis}, _From, #state{skew = Skew} = State) ->
    {reply, ok, tick(State#state{skew = Skew + Millis})}.


-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(tick, State) ->
    #state{caches = Caches} = Next = tick(State),
    IsBusy = lists:any(fun(#cache{candidates = Candidates}) -> Candidates =/= none end, maps:values(Caches)),
    erlang:send_after(if IsBusy -> 20; true -> ?TICK end, self(), tick),
    {noreply, Next};
handle_info(_Other, State) ->
    {noreply, State}.


-spec terminate(term(), #state{}) -> ok.
terminate(_Reason, _State) ->
    erase_all(),
    _ = roost_nif:zero_copy_caches(),
    ok.


tick(#state{caches = Known, skew = Skew} = State) ->
    Now = erlang:monotonic_time(millisecond) + Skew,
    Running = roost_nif:zero_copy_caches(),
    Gone = maps:without([ Id || {Id, _Wanted, _Keys} <- Running ], Known),
    _ = [ persistent_term:erase(Key) || #cache{batches = Batches} <- maps:values(Gone), Key <- maps:keys(Batches) ],
    New = #cache{review_at = Now, age_at = Now + ?AGE_INTERVAL, credit_at = Now},
    Followed = maps:from_list([ {Id, follow(Keys, Now, maps:get(Id, Known, New))} || {Id, _Wanted, Keys} <- Running ]),
    Tend = fun({Id, Wanted, _Keys}, Caches) -> Caches#{Id := publish(Now, Caches, review(Id, Wanted, Now, Caches))} end,
    Tended = retire_worst(Now, State#state{caches = lists:foldl(Tend, Followed, Running)}),
    %% Values and candidates that this process still refers to would stay in memory.
    Known =:= #{} orelse erlang:garbage_collect(),
    Tended.


%% Erases the batches that the cache has withdrawn, as it does when it is cleared.
follow(Keys, Now, #cache{batches = Batches, review_at = ReviewAt} = Cache) ->
    case maps:keys(maps:without(Keys, Batches)) of
        [] ->
            Cache;
        Withdrawn ->
            lists:foreach(fun persistent_term:erase/1, Withdrawn),
            Lately = [ At || At <- Cache#cache.emptied_at, Now - At < ?EMPTIED_OFTEN ],
            Pause = if length(Lately) >= 2 -> length(Withdrawn) * ?SCAN_INTERVAL; true -> 0 end,
            Cache#cache{batches = maps:with(Keys, Batches), candidates = none, review_at = max(ReviewAt, Now + Pause), emptied_at = [Now | Lately]}
    end.


review(Id, Wanted, Now, Caches) ->
    #cache{batches = Batches, age_at = AgeAt} = Cache = map_get(Id, Caches),
    IsAging = Now >= AgeAt,
    IsWanted = (Wanted >= ?BATCH_BYTES orelse Wanted > 0 andalso has_credit(Now, Cache)) andalso not is_wasteful(Batches),
    case Cache#cache.candidates =:= none andalso Now >= Cache#cache.review_at andalso (IsAging orelse IsWanted andalso room(Caches) > 0) andalso
         timer:tc(roost_nif, review_reads, [Id, room(Caches), IsAging]) of
        {Micros, {Candidates, Bytes, Useful}} ->
            Reviewed = maps:from_list([ {Key, {Size, Size - Used}} || {Key, Used} <- Useful, {Size, _Waste} <- [maps:get(Key, Batches, none)] ]),
            All = maps:merge(Batches, Reviewed),
            %% Looking at every entry of a large cache is to take a small share of one core.
            Cache#cache{
              batches = All,
              candidates = case Bytes > 0 andalso not is_wasteful(All) of true -> {Candidates, Bytes}; false -> none end,
              review_at = Now + max(2000, Micros div 50),
              age_at = if IsAging -> Now + max(?AGE_INTERVAL, Micros div 10); true -> AgeAt end
             };
        _NotDueOrStopped ->
            Cache
    end.


has_credit(Now, #cache{credit_at = CreditAt}) -> CreditAt - Now < (?SMALL_BATCHES - 1) * ?SCAN_INTERVAL.


%% Waste can be retired only slowly, so a cache whose values do not last stops publishing.
is_wasteful(Batches) ->
    {Sizes, Wastes} = lists:unzip(maps:values(Batches)),
    lists:sum(Wastes) > max(?BATCH_BYTES, lists:sum(Sizes) div 2).


publish(_Now, _Caches, #cache{candidates = none} = Cache) ->
    Cache;
publish(Now, Caches, #cache{candidates = {Candidates, Left}, batches = Batches, credit_at = CreditAt} = Cache) ->
    IsFull = Left >= ?BATCH_BYTES,
    case (IsFull orelse has_credit(Now, Cache)) andalso room(Caches) >= min(Left, ?BATCH_BYTES) andalso roost_nif:take_batch(Candidates) of
        {Key, Bytes, Values} ->
            persistent_term:put(Key, {?MODULE, Values}),
            roost_nif:open_batch(Candidates),
            Cache#cache{
              batches = Batches#{Key => {Bytes, 0}},
              candidates = if Left > Bytes -> {Candidates, Left - Bytes}; true -> none end,
              credit_at = if IsFull -> CreditAt; true -> max(Now, CreditAt) + ?SCAN_INTERVAL end
             };
        _ ->
            Cache#cache{candidates = none}
    end.


%% The VM aborts if its literal area fills up.
room(Caches) ->
    Published = lists:sum([ Bytes || #cache{batches = Batches} <- maps:values(Caches), {Bytes, _Waste} <- maps:values(Batches) ]),
    {Total, Used} = literal_area(),
    max(0, min(Total div ?LITERAL_SHARE - Published, Total div 2 - Used)).


literal_area() ->
    Area = proplists:get_value(literal_mmap, erlang:system_info({allocator, erts_mmap}), []),
    Sizes = proplists:get_value(sizes, proplists:get_value(supercarrier, Area, []), []),
    {proplists:get_value(total, Sizes, 1 bsl 30), proplists:get_value(used, Sizes, 0)}.


retire_worst(Now, #state{caches = Caches, scan_at = ScanAt} = State) ->
    Spent = [ {Waste, Id, Key} || Now >= ScanAt, {Id, #cache{batches = Batches}} <- maps:to_list(Caches), {Key, {Bytes, Waste}} <- maps:to_list(Batches), 2 * Waste > Bytes ],
    case lists:sort(fun erlang:'>='/2, Spent) of
        [{_Waste, Id, Key} | _] ->
            retire(Key),
            #cache{batches = Batches} = Cache = map_get(Id, Caches),
            State#state{caches = Caches#{Id := Cache#cache{batches = maps:remove(Key, Batches)}}, scan_at = Now + ?SCAN_INTERVAL};
        [] ->
            State
    end.
