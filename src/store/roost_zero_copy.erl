%% @private
%% Publishes the most read values of caches with `zero_copy' as persistent terms, in batches.
%%
%% Erasing a persistent term makes every process scan its heap, once for each term. Each scan adds
%% one scan interval to the node's *debt*, which time pays off. Dead batches are erased at once, and
%% a cache that loses one publishes again only when the debt is nearly paid. So over time there is
%% one scan for each interval. No read depends on this process. It looks only at the caches that
%% were used or have something due, so idle ones cost nothing.
-module(roost_zero_copy).
-behaviour(roost_server).

-export([start_link/0, value/2, advance_clock/1]).
-export([init/1, handle_call/3, handle_info/2, terminate/2]).

-define(TICK, 250).

%% The tick while any cache has values that are yet to be published.
-define(BUSY_TICK, 20).

%% The NIF fills batches up to this size.
-define(BATCH_BYTES, (8 * 1024 * 1024)).

-define(SCAN_INTERVAL, 65000).
-define(AGE_INTERVAL,  20000).

%% A cache may publish while its debt is below this. A batch that is not full costs a scan interval.
-define(CREDIT, (4 * ?SCAN_INTERVAL)).

%% Batches take at most this share of the VM's literal area, and nothing once that is half full.
-define(LITERAL_SHARE, 5).

-record(cache, {
          %% By key, the bytes of each batch and how many of them are still of use.
          batches = #{} :: #{integer() => {non_neg_integer(), non_neg_integer()}},
          %% Values that are yet to be published, and their bytes.
          candidates = none :: {reference(), non_neg_integer()} | none,
          review_at :: integer(),
          age_at :: integer(),
          %% The cache's debt is the time from now until this moment.
          paid_at :: integer(),
          has_warned = false :: boolean()
         }).
-record(state, {
          caches = #{} :: #{roost_nif:cache_id() => #cache{}},
          %% When to look at each cache again. One that is not here waits until it is used.
          due = #{} :: #{roost_nif:cache_id() => integer()},
          %% The bytes of all batches.
          published = 0 :: non_neg_integer(),
          %% When the scans so far will have been paid off.
          paid_at :: integer(),
          skew = 0 :: non_neg_integer()
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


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
    {ok, #state{paid_at = erlang:monotonic_time(millisecond)}}.


erase_all() ->
    roost_nif:withdraw_batches(),
    Keys = [ Key || {Key, {?MODULE, _Values}} <- persistent_term:get(), is_integer(Key) ],
    lists:foreach(fun persistent_term:erase/1, Keys).


-spec handle_call({advance_clock, non_neg_integer()}, gen_server:from(), #state{}) ->
          {reply, ok, #state{}}.
handle_call({advance_clock, Millis}, _From, #state{skew = Skew} = State) ->
    {reply, ok, tick(State#state{skew = Skew + Millis})}.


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
    visit(Ids, Now, State).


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
    New = #cache{review_at = Now, age_at = Now + ?AGE_INTERVAL, paid_at = Now},
    Known = maps:get(Id, Caches, New),
    Reviewed = review(Id, Wanted, Now, State#state.published, Known),
    Lost = lost(Keys, Now >= State#state.paid_at, Reviewed),
    Cache = case Lost of
                [] -> publish(Now, State#state.published, Reviewed);
                _ -> retire(Lost, State#state.paid_at, Reviewed)
            end,
    State#state{
      caches = Caches#{Id => Cache},
      %% The visit after a loss gives the cache its room back.
      due = case next_visit(IsUsed orelse Lost =/= [], Wanted, Now, Cache) of
                when_used -> maps:remove(Id, Due);
                At -> Due#{Id => At}
            end,
      published = State#state.published - bytes(Known) + bytes(Cache),
      paid_at = max(Now, State#state.paid_at) + length(Lost) * ?SCAN_INTERVAL
     }.


%% An idle cache is reviewed until all that it has published has aged and gone.
next_visit(IsBusy, Wanted, Now, #cache{batches = Batches, review_at = ReviewAt} = Cache) ->
    IsPublishing = has_candidates(Cache),
    if
        IsBusy; IsPublishing -> Now;
        Wanted > 0 -> ReviewAt;
        map_size(Batches) > 0 -> max(ReviewAt, Cache#cache.age_at);
        true -> when_used
    end.


has_candidates(#cache{candidates = Candidates}) -> Candidates =/= none.


bytes(#cache{batches = Batches}) -> lists:sum([ Bytes || {Bytes, _} <- maps:values(Batches) ]).


%% The batches to erase are the dead ones, and those that the cache has withdrawn because it was
%% cleared or is full. If there are none, a node without debt can afford one that is mostly waste.
lost(Keys, IsPaidOff, #cache{batches = Batches}) ->
    Shares = [ {Useful / Bytes, Key} || {Key, {Bytes, Useful}} <- maps:to_list(Batches) ],
    Gone = [ Key || {Share, Key} <- Shares, Share < 1 / 8 orelse not lists:member(Key, Keys) ],
    case lists:sort(Shares) of
        [{Share, Worst} | _] when Gone =:= [], IsPaidOff, Share < 1 / 2 -> [Worst];
        _ -> Gone
    end.


retire(Keys, NodePaidAt, #cache{batches = Batches, paid_at = PaidAt} = Cache) ->
    lists:foreach(fun roost_nif:withdraw_batch/1, Keys),
    lists:foreach(fun persistent_term:erase/1, Keys),
    Cache#cache{
      batches = maps:without(Keys, Batches),
      candidates = none,
      paid_at = max(PaidAt, NodePaidAt)
     }.


review(Id, Wanted, Now, Published, #cache{candidates = none, review_at = ReviewAt} = Cache)
  when Now >= ReviewAt ->
    IsAging = Now >= Cache#cache.age_at,
    WantsBatch = Wanted > 0 andalso has_credit(Now, Cache),
    case IsAging orelse (WantsBatch andalso room(Published) > 0) of
        true -> review_reads(Id, room(Published), IsAging, Now, Cache);
        false -> Cache
    end;
review(_Id, _Wanted, _Now, _Published, Cache) ->
    Cache.


review_reads(Id, Room, IsAging, Now, #cache{batches = Before} = Cache) ->
    case timer:tc(roost_nif, review_reads, [Id, Room, IsAging]) of
        {Micros, {Candidates, Bytes, Useful, TooLarge}} ->
            Reviewed = Cache#cache{
                         batches = lists:foldl(fun note_use/2, Before, Useful),
                         candidates = remaining(Candidates, Bytes)
                        },
            put_off_review(IsAging, Micros, Now, warn_too_large(TooLarge, Reviewed));
        {_Micros, _Stopped} ->
            Cache
    end.


note_use({Key, Useful}, Batches) ->
    case Batches of
        #{Key := {Bytes, _Useful}} -> Batches#{Key := {Bytes, Useful}};
        #{} -> Batches
    end.


warn_too_large([Label], #cache{has_warned = false} = Cache) ->
    logger:warning("Roost cache ~ts: a value that is read often takes over 8 MiB, which is too "
                   "large for zero_copy, so each read copies it. Split it over several keys.",
                   [roost_log:name(Label)]),
    Cache#cache{has_warned = true};
warn_too_large(_TooLarge, Cache) ->
    Cache.


%% Looking at every entry of a large cache is to take a small share of one core.
put_off_review(IsAging, Micros, Now, Cache) ->
    AgeAt = case IsAging of
                true -> Now + max(?AGE_INTERVAL, Micros div 10);
                false -> Cache#cache.age_at
            end,
    Cache#cache{review_at = Now + max(2000, Micros div 50), age_at = AgeAt}.


has_credit(Now, #cache{paid_at = PaidAt}) -> PaidAt - Now < ?CREDIT.


publish(_Now, _Published, #cache{candidates = none} = Cache) ->
    Cache;
publish(Now, Published, #cache{candidates = {_Candidates, Left}} = Cache) ->
    case has_credit(Now, Cache) andalso room(Published) >= min(Left, ?BATCH_BYTES) of
        true -> publish_batch(Now, Cache);
        false -> Cache#cache{candidates = none}
    end.


publish_batch(Now, #cache{candidates = {Candidates, Left}, batches = Batches} = Cache) ->
    case roost_nif:take_batch(Candidates) of
        {Key, Bytes, Values} ->
            persistent_term:put(Key, {?MODULE, Values}),
            roost_nif:open_batch(Candidates),
            Cache#cache{
              batches = Batches#{Key => {Bytes, Bytes}},
              candidates = remaining(Candidates, Left - Bytes),
              paid_at = charge(Left, Now, Cache#cache.paid_at)
             };
        _Done ->
            Cache#cache{candidates = none}
    end.


remaining(Candidates, Bytes) when Bytes > 0 -> {Candidates, Bytes};
remaining(_Candidates, _Bytes) -> none.


charge(Bytes, _Now, PaidAt) when Bytes >= ?BATCH_BYTES -> PaidAt;
charge(_Bytes, Now, PaidAt) -> max(Now, PaidAt) + ?SCAN_INTERVAL.


%% The VM aborts if its literal area fills up.
room(Published) ->
    {Total, Used} = literal_area(),
    max(0, min(Total div ?LITERAL_SHARE - Published, Total div 2 - Used)).


literal_area() ->
    Area = proplists:get_value(literal_mmap, erlang:system_info({allocator, erts_mmap}), []),
    Sizes = proplists:get_value(sizes, proplists:get_value(supercarrier, Area, []), []),
    {proplists:get_value(total, Sizes, 1 bsl 30), proplists:get_value(used, Sizes, 0)}.
