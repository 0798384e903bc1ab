%% @private
%% Publishes the most read values of caches with `zero_copy' as persistent terms, in batches.
%%
%% Erasing a persistent term makes every process scan its heap. So a batch is retired only when most
%% of it is waste, and only one a minute over all caches. No read depends on this process.
%% It looks only at the caches that were used or have something due, so idle ones cost nothing.
-module(roost_zero_copy).
-behaviour(gen_server).

-export([start_link/0, value/2, advance_clock/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(TICK, 250).

%% The tick while any cache has values that are yet to be published.
-define(BUSY_TICK, 20).

%% The NIF fills batches up to this size.
-define(BATCH_BYTES, (4 * 1024 * 1024)).

-define(SCAN_INTERVAL, 65000).
-define(AGE_INTERVAL,  20000).

%% A cache may publish this many batches that are not full at once, and then one for each
%% scan interval.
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
-record(state, {
          caches = #{} :: #{roost_nif:cache_id() => #cache{}},
          %% When to look at each cache again. One that is not here waits until it is used.
          due = #{} :: #{roost_nif:cache_id() => integer()},
          %% The bytes of all batches.
          published = 0 :: non_neg_integer(),
          %% Whether any batch may be worth retiring.
          has_spent = false :: boolean(),
          scan_at :: integer(),
          skew = 0 :: non_neg_integer()
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% The value at a place. If its batch has gone, the NIF will not name that place again.
-spec value(integer(), pos_integer()) -> {ok, term()} | again.
value(Batch, Index) ->
    case persistent_term:get(Batch, gone) of
        {?MODULE, Values} ->
            {ok, element(Index, Values)};
        _Gone ->
            roost_nif:withdraw_batch(Batch),
            again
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
    roost_nif:withdraw_batches(),
    Keys = [ Key || {Key, {?MODULE, _Values}} <- persistent_term:get(), is_integer(Key) ],
    lists:foreach(fun persistent_term:erase/1, Keys).


-spec handle_call({advance_clock, non_neg_integer()}, gen_server:from(), #state{}) ->
          {reply, ok, #state{}}.
handle_call({advance_clock, Millis}, _From, #state{skew = Skew} = State) ->
    {reply, ok, tick(State#state{skew = Skew + Millis})}.


-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(tick, State) ->
    Next = tick(State),
    erlang:send_after(until_next_tick(Next), self(), tick),
    {noreply, Next};
handle_info(_Other, State) ->
    {noreply, State}.


-spec terminate(term(), #state{}) -> ok.
terminate(_Reason, _State) ->
    erase_all().


until_next_tick(#state{caches = Caches, due = Due}) ->
    IsPublishing = fun(Id) -> has_candidates(map_get(Id, Caches)) end,
    case lists:any(IsPublishing, maps:keys(Due)) of
        true -> ?BUSY_TICK;
        false -> ?TICK
    end.


tick(#state{due = Due, skew = Skew} = State) ->
    Now = erlang:monotonic_time(millisecond) + Skew,
    DueIds = [ Id || {Id, At} <- maps:to_list(Due), At =< Now ],
    Ids = lists:usort(roost_nif:changed_caches() ++ DueIds),
    retire_worst(Now, visit(Ids, Now, State)).


visit([], _Now, State) ->
    State;
visit(Ids, Now, #state{caches = Before} = State) ->
    Running = roost_nif:zero_copy_caches(Ids),
    Gone = ordsets:subtract(Ids, [ Id || {Id, _IsUsed, _Wanted, _Keys} <- Running ]),
    Left = lists:foldl(fun forget/2, State, Gone),
    Tended = lists:foldl(fun(Report, Next) -> tend(Report, Now, Next) end, Left, Running),
    %% Values and candidates that this process still refers to would stay in memory.
    case maps:with(Ids, Before) =:= maps:with(Ids, Tended#state.caches) of
        true -> ok;
        false -> erlang:garbage_collect()
    end,
    Tended.


forget(Id, #state{caches = Caches, due = Due, published = Published} = State) ->
    case maps:take(Id, Caches) of
        {#cache{batches = Batches} = Cache, Others} ->
            lists:foreach(fun persistent_term:erase/1, maps:keys(Batches)),
            State#state{
              caches = Others,
              due = maps:remove(Id, Due),
              published = Published - bytes(Cache)
             };
        error ->
            State
    end.


tend({Id, IsUsed, Wanted, Keys}, Now, #state{caches = Caches, due = Due} = State) ->
    New = #cache{review_at = Now, age_at = Now + ?AGE_INTERVAL, credit_at = Now},
    Known = maps:get(Id, Caches, New),
    Followed = follow(Keys, Now, Known),
    Published = State#state.published - bytes(Known) + bytes(Followed),
    Reviewed = review(Id, Wanted, Now, Published, Followed),
    Cache = publish(Now, Published, Reviewed),
    State#state{
      caches = Caches#{Id => Cache},
      due = case next_visit(IsUsed, Wanted, Now, Cache) of
                when_used -> maps:remove(Id, Due);
                At -> Due#{Id => At}
            end,
      published = Published - bytes(Followed) + bytes(Cache),
      has_spent = State#state.has_spent orelse spent(Cache) =/= []
     }.


%% An idle cache is reviewed until all that it has published has aged into waste.
next_visit(IsUsed, Wanted, Now, #cache{batches = Batches, review_at = ReviewAt} = Cache) ->
    IsPublishing = has_candidates(Cache),
    IsUseful = lists:any(fun({Bytes, Waste}) -> Waste < Bytes end, maps:values(Batches)),
    if
        IsUsed; IsPublishing -> Now;
        Wanted > 0 -> ReviewAt;
        IsUseful -> max(ReviewAt, Cache#cache.age_at);
        true -> when_used
    end.


has_candidates(#cache{candidates = Candidates}) -> Candidates =/= none.


bytes(#cache{batches = Batches}) -> lists:sum([ Bytes || {Bytes, _Waste} <- maps:values(Batches) ]).


%% The batches that are mostly waste.
spent(#cache{batches = Batches}) ->
    [ {Waste, Key} || {Key, {Bytes, Waste}} <- maps:to_list(Batches), 2 * Waste > Bytes ].


%% Erases the batches that the cache has withdrawn, as it does when it is cleared.
follow(Keys, Now, #cache{batches = Batches, review_at = ReviewAt} = Cache) ->
    case maps:keys(maps:without(Keys, Batches)) of
        [] ->
            Cache;
        Withdrawn ->
            lists:foreach(fun persistent_term:erase/1, Withdrawn),
            Lately = [ At || At <- Cache#cache.emptied_at, Now - At < ?EMPTIED_OFTEN ],
            Cache#cache{
              batches = maps:with(Keys, Batches),
              candidates = none,
              review_at = max(ReviewAt, Now + pause(Lately, Withdrawn)),
              emptied_at = [Now | Lately]
             }
    end.


pause(EmptiedLately, Withdrawn) when length(EmptiedLately) >= 2 ->
    length(Withdrawn) * ?SCAN_INTERVAL;
pause(_EmptiedLately, _Withdrawn) ->
    0.


review(Id, Wanted, Now, Published, #cache{candidates = none, review_at = ReviewAt} = Cache)
  when Now >= ReviewAt ->
    IsAging = Now >= Cache#cache.age_at,
    case IsAging orelse (wants_batch(Wanted, Now, Cache) andalso room(Published) > 0) of
        true -> review_reads(Id, room(Published), IsAging, Now, Cache);
        false -> Cache
    end;
review(_Id, _Wanted, _Now, _Published, Cache) ->
    Cache.


wants_batch(Wanted, Now, #cache{batches = Batches} = Cache) ->
    Wanted > 0 andalso may_publish(Wanted, Now, Cache) andalso not is_wasteful(Batches).


review_reads(Id, Room, IsAging, Now, #cache{batches = Before} = Cache) ->
    case timer:tc(roost_nif, review_reads, [Id, Room, IsAging]) of
        {Micros, {Candidates, Bytes, Useful}} ->
            Batches = lists:foldl(fun note_waste/2, Before, Useful),
            Reviewed = Cache#cache{
                         batches = Batches,
                         candidates = worth_publishing(Candidates, Bytes, Batches)
                        },
            put_off_review(IsAging, Micros, Now, Reviewed);
        {_Micros, _Stopped} ->
            Cache
    end.


note_waste({Key, Useful}, Batches) ->
    case Batches of
        #{Key := {Bytes, _Waste}} -> Batches#{Key := {Bytes, Bytes - Useful}};
        #{} -> Batches
    end.


worth_publishing(Candidates, Bytes, Batches) ->
    case Bytes > 0 andalso not is_wasteful(Batches) of
        true -> {Candidates, Bytes};
        false -> none
    end.


%% Looking at every entry of a large cache is to take a small share of one core.
put_off_review(IsAging, Micros, Now, Cache) ->
    AgeAt = case IsAging of
                true -> Now + max(?AGE_INTERVAL, Micros div 10);
                false -> Cache#cache.age_at
            end,
    Cache#cache{review_at = Now + max(2000, Micros div 50), age_at = AgeAt}.


%% Only a batch that is not full needs credit.
may_publish(Bytes, _Now, _Cache) when Bytes >= ?BATCH_BYTES ->
    true;
may_publish(_Bytes, Now, #cache{credit_at = CreditAt}) ->
    CreditAt - Now < (?SMALL_BATCHES - 1) * ?SCAN_INTERVAL.


%% Waste can be retired only slowly, so a cache whose values do not last stops publishing.
is_wasteful(Batches) ->
    {Sizes, Wastes} = lists:unzip(maps:values(Batches)),
    lists:sum(Wastes) > max(?BATCH_BYTES, lists:sum(Sizes) div 2).


publish(_Now, _Published, #cache{candidates = none} = Cache) ->
    Cache;
publish(Now, Published, #cache{candidates = {_Candidates, Left}} = Cache) ->
    case may_publish(Left, Now, Cache) andalso room(Published) >= min(Left, ?BATCH_BYTES) of
        true -> publish_batch(Now, Cache);
        false -> Cache#cache{candidates = none}
    end.


publish_batch(Now, #cache{candidates = {Candidates, Left}, batches = Batches} = Cache) ->
    case roost_nif:take_batch(Candidates) of
        {Key, Bytes, Values} ->
            persistent_term:put(Key, {?MODULE, Values}),
            roost_nif:open_batch(Candidates),
            Cache#cache{
              batches = Batches#{Key => {Bytes, 0}},
              candidates = remaining(Candidates, Left - Bytes),
              credit_at = spend_credit(Left, Now, Cache#cache.credit_at)
             };
        _Done ->
            Cache#cache{candidates = none}
    end.


remaining(Candidates, Bytes) when Bytes > 0 -> {Candidates, Bytes};
remaining(_Candidates, _Bytes) -> none.


spend_credit(Bytes, _Now, CreditAt) when Bytes >= ?BATCH_BYTES -> CreditAt;
spend_credit(_Bytes, Now, CreditAt) -> max(Now, CreditAt) + ?SCAN_INTERVAL.


%% The VM aborts if its literal area fills up.
room(Published) ->
    {Total, Used} = literal_area(),
    max(0, min(Total div ?LITERAL_SHARE - Published, Total div 2 - Used)).


literal_area() ->
    Area = proplists:get_value(literal_mmap, erlang:system_info({allocator, erts_mmap}), []),
    Sizes = proplists:get_value(sizes, proplists:get_value(supercarrier, Area, []), []),
    {proplists:get_value(total, Sizes, 1 bsl 30), proplists:get_value(used, Sizes, 0)}.


retire_worst(Now, #state{has_spent = true, scan_at = ScanAt} = State) when Now >= ScanAt ->
    Spent = [ {Waste, Id, Key}
              || {Id, Cache} <- maps:to_list(State#state.caches), {Waste, Key} <- spent(Cache) ],
    case Spent of
        [] -> State#state{has_spent = false};
        _ -> retire(lists:max(Spent), Now, State)
    end;
retire_worst(_Now, State) ->
    State.


retire({_Waste, Id, Key}, Now, #state{caches = Caches, due = Due} = State) ->
    roost_nif:withdraw_batch(Key),
    persistent_term:erase(Key),
    #cache{batches = Batches} = Cache = map_get(Id, Caches),
    {{Bytes, _}, Others} = maps:take(Key, Batches),
    State#state{
      caches = Caches#{Id := Cache#cache{batches = Others}},
      %% The next visit gives the cache its room back.
      due = Due#{Id => Now},
      published = State#state.published - Bytes,
      scan_at = Now + ?SCAN_INTERVAL
     }.
