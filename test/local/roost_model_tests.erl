%% Random calls on a cache with a frozen clock, compared with roost_cache_model after each one.
-module(roost_model_tests).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").
-include_lib("eunit/include/eunit.hrl").


every_policy_follows_the_model_test_() ->
    roost_test_support:with_application(
      [ roost_test_support:property(Policy, 300, follows_the_model(Policy))
        || Policy <- [adaptive, lru, lfu, two_tier] ]).


follows_the_model(Policy) ->
    ?FORALL({Options, Calls},
            {cache_options(Policy), resize(150, list(call(Policy)))},
            begin
                Cache = roost_test_support:frozen_cache(Options),
                agrees(Calls, Cache, maps:get(policy, Options), roost_cache_model:new(Options))
            end).


cache_options(Policy) ->
    ?LET({Frequent, Recent, Ttl, IdleTtl},
         {integer(1, 4), integer(1, 4), lifetime(20, 60), lifetime(10, 40)},
         #{
           policy => policy(Policy, Frequent, Recent),
           max_entries => Frequent + Recent,
           ttl => Ttl,
           idle_ttl => IdleTtl
          }).


lifetime(Shortest, Longest) ->
    oneof([infinity, integer(Shortest, Longest)]).


policy(two_tier, Frequent, Recent) -> {two_tier, Frequent, Recent};
policy(Policy, _Frequent, _Recent) -> Policy.


call(Policy) ->
    Key = integer(1, 10),
    Value = frequency([{5, integer()}, {1, elements([nil, <<0:8000>>])}]),
    Ttl = lifetime(0, 30),
    Tag = elements([red, green, {blue}]),
    OptionList = oneof([[], [], [{ttl, Ttl}], [{tags, [Tag]}], [{ttl, Ttl}, {tags, [Tag, Tag]}]]),
    Options = ?LET(Pairs, OptionList, maps:from_list(Pairs)),
    frequency([{40, {elements([put, push, put_new, fetch]), Key, Value, Options}},
               {30, {lookup, Key}},
               {6, {incr, Key, integer(), Options}},
               {6, {elements([peek, take, delete]), Key}},
               {3, {expire, Key, Ttl}},
               {8, {advance, integer(1, 10)}},
               {2, {delete_tag, Tag}},
               {2, {pop}},
               {1, oneof([{clear} | resizes(Policy)])}]).


resizes(two_tier) -> [];
resizes(_Policy) -> [?LET(Size, integer(1, 8), {resize, #{max_entries => Size}})].


agrees([], _Cache, _Policy, _Model) ->
    true;
agrees([Call | Calls], Cache, Policy, Model) ->
    Result = perform(Call, Cache),
    purge_tiers(Cache, Policy),
    Entries = entries(Cache),
    {Expected, Next} = roost_cache_model:call(Call, maps:keys(Entries), Model),
    Got = {Result, Entries, top(Cache, Policy)},
    case {Expected, roost_cache_model:entries(Next), predicted_top(Next, Policy)} of
        Got -> agrees(Calls, Cache, Policy, Next);
        Predicted ->
            ?WHENFAIL(io:format(user, "~p~ngave ~p~nnot ~p~n", [Call, Got, Predicted]), false)
    end.


%% An expired entry holds a place in its tier until it leaves, which the janitor times. The
%% other policies have to be right with expired entries still in place.
purge_tiers(Cache, {two_tier, _Frequent, _Recent}) -> roost:purge(Cache);
purge_tiers(_Cache, _Policy) -> ok.


predicted_top(_Model, adaptive) -> unpredictable;
predicted_top(Model, _Policy) -> roost_cache_model:top(Model).


perform({advance, Millis}, Cache) ->
    roost_nif:advance_clock(Cache, Millis);
perform({fetch, Key, Value, Options}, Cache) ->
    roost:fetch(Cache, Key, fun() -> {ok, Value} end, Options);
perform(Call, Cache) ->
    [Function | Args] = tuple_to_list(Call),
    apply(roost, Function, [Cache | Args]).


entries(Cache) ->
    Add = fun({Key, Value}, Entries) ->
                  {ok, Left} = roost:ttl(Cache, Key),
                  Entries#{Key => {Value, Left}}
          end,
    roost:fold(Cache, Add, #{}).


top(_Cache, adaptive) -> unpredictable;
top(Cache, lru) -> [ maps:remove(score, Ranked) || Ranked <- roost:top(Cache, 10) ];
top(Cache, _Policy) -> roost:top(Cache, 10).
