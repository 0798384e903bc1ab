-module(roost_terms_tests).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").
-include_lib("eunit/include/eunit.hrl").

-import(roost_term_gen, [recipe/0, build/2]).
-import(roost_test_support, [property/3]).


way() -> integer(0, 2).


%% `=:=' alone takes the two zeroes for one before OTP 27.
is_identical(A, B) ->
    A =:= B andalso term_to_binary(A, [deterministic]) =:= term_to_binary(B, [deterministic]).


matches(Stored, Asked) ->
    Cache = roost:new(),
    ok = roost:put(Cache, Stored, found, [{tags, [Stored]}]),
    AsKey = roost:lookup(Cache, Asked) =:= {ok, found},
    ok = roost:delete_tag(Cache, Asked),
    {AsKey, roost:size(Cache) =:= 0}.


matches_as_erlang_does(A, B) ->
    matches(A, B) =:= {A =:= B, A =:= B}.


a_value_comes_back_identical_test_() ->
    Property = ?FORALL({Recipe, Way}, {recipe(), way()}, value_comes_back(build(Recipe, Way))),
    property(?FUNCTION_NAME, 1000, Property).


value_comes_back(Value) ->
    Cache = roost:new(),
    ok = roost:put(Cache, key, Value),
    Read = roost:get(Cache, key),
    Updated = roost:update(Cache, key, none, fun(Old) -> [Old] end),
    is_identical(Read, Value) andalso is_identical(Updated, {ok, [Value]}).


a_key_comes_back_equal_test_() ->
    Property = ?FORALL({Recipe, Way}, {recipe(), way()}, key_comes_back(build(Recipe, Way))),
    property(?FUNCTION_NAME, 500, Property).


key_comes_back(Key) ->
    Cache = roost:new(),
    ok = roost:put(Cache, Key, value),
    roost:pop(Cache) =:= {ok, {Key, value}}.


a_key_matches_however_it_was_built_test_() ->
    property(?FUNCTION_NAME, 1000, ?FORALL(Recipe, recipe(), matches_each_way(Recipe))).


matches_each_way(Recipe) ->
    Matches = fun(Way) -> matches_as_erlang_does(build(Recipe, 0), build(Recipe, Way)) end,
    lists:all(Matches, [1, 2]).


keys_share_a_cache_as_they_would_a_map_test_() ->
    Property = ?FORALL(Recipes, list({resize(8, recipe()), way()}), acts_as_a_map(Recipes)),
    property(?FUNCTION_NAME, 100, Property).


acts_as_a_map(Recipes) ->
    Pairs = [ {build(Recipe, Way), make_ref()} || {Recipe, Way} <- Recipes ],
    Cache = roost:new(),
    ok = roost:put_many(Cache, Pairs),
    Expected = maps:from_list(Pairs),
    Found = roost:get_many(Cache, maps:keys(Expected)),
    {Found, roost:size(Cache)} =:= {Expected, map_size(Expected)}.


%% Random terms are seldom close, so every pair of close ones is tried, in each place it can be in.
close_keys_match_exactly_when_equal_test_() ->
    Leaves = roost_term_gen:leaves(),
    Places = [fun(Leaf) -> Leaf end,
              fun(Leaf) -> {list, [{tuple, [Leaf]}], Leaf} end,
              fun(Leaf) -> {map, 1, [Leaf]} end,
              fun(Leaf) -> {map, 33, [Leaf]} end,
              fun(Leaf) -> {closure, Leaf} end | places_in_records()],
    [ {timeout, 180, ?_assertEqual([], mismatches(Place, Leaves))} || Place <- Places ].


places_in_records() ->
    case roost_term_gen:has_native_records() of
        true -> [fun(Leaf) -> {record, box, [Leaf]} end];
        false -> []
    end.


mismatches(Place, Leaves) ->
    Stored = [ build(Place(Leaf), 0) || Leaf <- Leaves ],
    Asked = [ build(Place(Leaf), 1) || Leaf <- Leaves ],
    [ {A, B} || A <- Stored, B <- Asked, not matches_as_erlang_does(A, B) ].


a_stored_resource_stays_alive_test() ->
    Cache = roost:new(),
    Store = fun() ->
                    Counter = atomics:new(1, []),
                    atomics:put(Counter, 1, 42),
                    roost:put(Cache, {key, Counter}, fun() -> Counter end)
            end,
    {_, Monitor} = spawn_monitor(Store),
    receive
        {'DOWN', Monitor, _, _, Reason} -> ?assertEqual(normal, Reason)
    end,
    {ok, {{key, Counter}, Closure}} = roost:pop(Cache),
    ok = roost:stop_cache(Cache),
    ?assertEqual({42, Counter}, {atomics:get(Counter, 1), Closure()}).
