%% Learns from a family, stores strays from it, and reads all of them back in every way.
%% Templates last as long as their VM, so each test has its own.
-module(roost_templated_read_tests).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").
-include_lib("eunit/include/eunit.hrl").

-import(roost_family_gen, [family/0, members/2, strays/2, odd_terms/0, is_identical/2]).
-import(roost_cluster_nodes, [on/2]).

-define(FAMILIES, 10).


with_builders_test_() ->
    in_new_vm(?FUNCTION_NAME, fun() -> ok end, fun(Builders) -> Builders > 0 end).


without_a_compiler_test_() ->
    Prepare = fun() -> true = code:del_path(compiler) end,
    in_new_vm(?FUNCTION_NAME, Prepare, fun(Builders) -> Builders =:= 0 end).


in_new_vm(Name, Prepare, IsExpected) ->
    {setup,
     fun roost_cluster_nodes:start/0,
     fun roost_cluster_nodes:stop/1,
     fun(Peer) ->
             on(Peer, Prepare),
             Check = fun(Family) -> is_true(on(Peer, fun() -> attempt(Family) end)) end,
             [roost_test_support:property(Name, ?FAMILIES, ?FORALL(It, family(), Check(It))),
              ?_assert(on(Peer, fun() -> total(templated) end) > 32 * ?FAMILIES),
              ?_assert(on(Peer, fun() -> total(zero_copy_hits) end) > 32 * ?FAMILIES),
              ?_assert(IsExpected(on(Peer, fun count_builders/0)))]
     end}.


attempt(Family) -> roost_cluster_nodes:attempt(fun() -> comes_back(Family) end).


is_true(Outcome) -> ?WHENFAIL(io:format("~P~n", [Outcome, 60]), Outcome =:= true).


count_builders() ->
    length([ M || M <- erlang:loaded(), lists:prefix("roost_builder_", atom_to_list(M)) ]).


%% Sums a stat over all families, so that the properties can't pass for want of templates.
count(Stat, Cache) ->
    persistent_term:put({?MODULE, Stat}, total(Stat) + map_get(Stat, roost:stats(Cache))).


total(Stat) -> persistent_term:get({?MODULE, Stat}, 0).


comes_back(Family) ->
    Members = members(Family, 128),
    Pairs = lists:enumerate(Members ++ strays(Members, [fun() -> Family end | odd_terms()])),
    Options = [{policy, lru}, {max_entries, length(Pairs)}, {notify, self()}, {zero_copy, true}],
    Cache = roost_test_support:frozen_cache(Options),
    ok = roost:put_many(Cache, lists:enumerate(Members)),
    ok = roost_learner:visit(Cache),
    count(templated, Cache),
    [ ok = roost:put(Cache, Key, Value) || {Key, Value} <- Pairs ],
    check(before_widening, Pairs, contents(Cache)),
    ok = roost_learner:visit(Cache),
    [ check(Name, Pairs, each(Read, Pairs)) || {Name, Read} <- reads(Cache) ],
    check_batches(Cache, Pairs),
    check_published(Cache, Pairs),
    count(zero_copy_hits, Cache),
    check_snapshot(Cache, Pairs),
    check_stale(Cache, Pairs),
    check_removals(Cache, Pairs),
    [ true = is_identical(roost:get(Cache, absent, Odd), Odd) || Odd <- odd_terms() ],
    ?assertMatch(#{entries := 0, bytes := 0, templated := 0}, roost:stats(Cache)),
    ok =:= roost:stop_cache(Cache).


reads(Cache) ->
    [{get, fun(Key) -> {ok, roost:get(Cache, Key, {'$roost', declined})} end},
     {lookup, fun(Key) -> roost:lookup(Cache, Key) end},
     {peek, fun(Key) -> roost:peek(Cache, Key) end},
     {fetch, fun(Key) -> roost:fetch(Cache, Key, fun fail/1) end},
     {fetch_with_options, fun(Key) -> roost:fetch(Cache, Key, fun fail/1, [{ttl, 5}]) end},
     {get_or_store, fun(Key) -> {ok, roost:get_or_store(Cache, Key, fun() -> absent end)} end},
     {update, fun(Key) -> roost:update(Cache, Key, absent, fun(Value) -> Value end) end},
     {compute, fun(Key) -> roost:compute(Cache, Key, fun(_Found) -> keep end) end}].


fail(_Key) -> {error, loaded}.


check_batches(Cache, Pairs) ->
    Keys = [ Key || {Key, _Value} <- Pairs ],
    check(get_many, Pairs, maps:to_list(roost:get_many(Cache, Keys))),
    {ok, Fetched} = roost:fetch_many(Cache, Keys, fun fail/1),
    check(fetch_many, Pairs, maps:to_list(Fetched)),
    check(fold, Pairs, contents(Cache)).


check_published(Cache, Pairs) ->
    [ roost_zero_copy:advance_clock(Millis) || Millis <- [2000, 0, 0] ],
    check(zero_copy, Pairs, each(fun(Key) -> {ok, roost:get(Cache, Key)} end, Pairs)),
    check_batches(Cache, Pairs).


check_snapshot(Cache, Pairs) ->
    Path = filename:absname("_build/templates-" ++ os:getpid() ++ ".snapshot"),
    {ok, _} = roost:save(Cache, Path),
    ok = roost:clear(Cache),
    {ok, _} = roost:restore(Cache, Path, [all]),
    ok = file:delete(Path),
    check(restore, Pairs, contents(Cache)).


check_stale(Cache, Pairs) ->
    ok = roost_nif:advance_clock(Cache, 10),
    Some = [ Pair || {Key, _Value} = Pair <- Pairs, Key rem 10 =:= 0 ],
    Fetch = fun(Key) -> roost:fetch(Cache, Key, fun fail/1, [{refresh_after, 1}]) end,
    check(stale, Some, each(Fetch, Some)).


check_removals(Cache, Pairs) ->
    Push = fun(Key) ->
                   {ok, [Evicted]} = roost:push(Cache, -Key, 0),
                   Evicted
           end,
    check(push, Pairs, [ Push(Key) || {Key, _Value} <- Pairs ]),
    refill(Cache, Pairs),
    check(take, Pairs, each(fun(Key) -> roost:take(Cache, Key) end, Pairs)),
    refill(Cache, Pairs),
    check(pop, Pairs, [ element(2, roost:pop(Cache)) || _ <- Pairs ]),
    ok = roost:put_many(Cache, Pairs, [{ttl, 5}]),
    ok = roost_nif:advance_clock(Cache, 10),
    roost:purge(Cache),
    check(notices, Pairs, expired(length(Pairs))).


refill(Cache, Pairs) ->
    ok = roost:clear(Cache),
    ok = roost:put_many(Cache, Pairs).


expired(0) ->
    [];
expired(Count) ->
    receive
        {roost, _Cache, Notices} ->
            Pairs = [ {Key, Value} || {expired, Key, Value} <- Notices ],
            Pairs ++ expired(Count - length(Pairs))
    after
        30000 ->
            error({missing_notices, Count})
    end.


contents(Cache) -> roost:fold(Cache, fun(Pair, Pairs) -> [Pair | Pairs] end, []).


each(Read, Pairs) ->
    lists:map(fun({Key, _Value}) -> {ok, Found} = Read(Key), {Key, Found} end, Pairs).


check(Way, Pairs, Found) ->
    Both = lists:zip(Pairs, lists:keysort(1, Found)),
    [ error({Way, Stored, Read}) || {Stored, Read} <- Both, not is_identical(Stored, Read) ].


partition_test_() ->
    roost_cluster_nodes:suite([{cluster, partition}], [fun nodes_have_templates_of_their_own/2]).


nodes_have_templates_of_their_own([First, Second | _] = Peers, Cache) ->
    Plan = {map, atom, 8, [text, {list, {map, binary, 3, [enum]}}]},
    Members = members({Plan, 1}, 400),
    Plain = [ Odd || Odd <- odd_terms(), is_tuple(Odd) orelse is_number(Odd) ],
    Pairs = lists:enumerate(Members ++ strays(Members, Plain)),
    ok = on(First, fun() -> roost:put_many(Cache, Pairs) end),
    [ ok = on(Peer, fun() -> roost_learner:visit(Cache) end) || Peer <- Peers ],
    ?assert(map_get(templated, on(First, fun() -> roost:stats(Cache) end)) > 32),
    Keys = [ Key || {Key, _Value} <- Pairs ],
    check(get_many, Pairs, maps:to_list(on(Second, fun() -> roost:get_many(Cache, Keys) end))),
    Some = [ Pair || {Key, _Value} = Pair <- Pairs, Key rem 5 =:= 0 ],
    ReadAll = fun(Read) -> on(Second, fun() -> each(Read, Some) end) end,
    [ check(Name, Some, ReadAll(Read)) || {Name, Read} <- reads(Cache) ].
