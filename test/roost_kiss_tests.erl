-module(roost_kiss_tests).

-export([observed/1, held/0]).

-include_lib("eunit/include/eunit.hrl").

-define(CACHE, ?MODULE).


kiss_test_() ->
    Tests = [fun stores_and_deletes/0,
             fun entries_last_ten_seconds_unless_told/0,
             fun cleanup_purges_now_never_or_sometimes/0,
             fun fetch_stores_any_result_under_its_key/0,
             fun fetch_takes_a_lifetime_in_each_form/0,
             fun a_check_can_keep_a_result_out/0,
             fun a_crash_is_thrown_with_its_stacktrace/0,
             fun a_waiter_throws_what_the_loader_does/0,
             fun fetch_shares_a_load_and_noserialize_does_not/0],
    Timed = [ {timeout, 60, Test} || Test <- Tests ],
    roost_test_support:with_application({foreach, fun start_cache/0, fun stop_cache/1, Timed}).


start_cache() ->
    ?CACHE = roost_kiss:start_cache(?CACHE),
    roost_nif:advance_clock(?CACHE, 0).


stop_cache(_Started) ->
    roost:stop_cache(?CACHE).


%% Gives its argument, and counts its calls in the caller's dictionary.
observed(Result) ->
    put({calls, Result}, calls(Result) + 1),
    Result.


calls(Result) ->
    proplists:get_value({calls, Result}, get(), 0).


held() ->
    kiss_observer ! {loading, self()},
    receive
        {result, Result} -> Result
    end.


fetch_key(Result) ->
    roost_kiss:make_fetch_key(?MODULE, observed, [Result], nil, fun erlang:apply/3).


stores_and_deletes() ->
    ?assertEqual([ok, ok], [ roost_kiss:put(?CACHE, Key, 1) || Key <- [a, b] ]),
    ?assertEqual(?CACHE, roost_kiss:start_cache(?CACHE)),
    ?assertEqual({1, 1}, {roost_kiss:get(?CACHE, a), roost:get(?CACHE, a)}),
    ?assertEqual(true, roost_kiss:delete(?CACHE, a)),
    ?assertEqual({nil, default}, {roost_kiss:get(?CACHE, a), roost_kiss:get(?CACHE, a, default)}),
    ?assertEqual(true, roost_kiss:delete_all(?CACHE)),
    ?assertMatch(#{entries := 0, max_bytes := 256 * 1024 * 1024}, roost:stats(?CACHE)).


entries_last_ten_seconds_unless_told() ->
    roost_kiss:put(?CACHE, default, 1),
    roost_kiss:put(?CACHE, short, 1, 5),
    roost_nif:advance_clock(?CACHE, 5),
    ?assertEqual(1, roost_kiss:delete_all_expired(?CACHE)),
    ?assertEqual({ok, 9995}, roost:ttl(?CACHE, default)).


cleanup_purges_now_never_or_sometimes() ->
    ?assertEqual([true, false, true], lists:map(fun purges/1, [true, false, 1])),
    rand:seed(exsss, 1),
    Count = length(lists:filter(fun purges/1, lists:duplicate(1000, 10))),
    ?assert(Count > 50 andalso Count < 150).


purges(Cleanup) ->
    roost_kiss:put(?CACHE, expiring, 1, 1),
    roost_nif:advance_clock(?CACHE, 1),
    roost_kiss:put(?CACHE, lasting, 1, 1000, Cleanup),
    roost:size(?CACHE) =:= 1.


fetch_stores_any_result_under_its_key() ->
    Results = [nil, error, {error, down}, {ignore, 1}, {ok, 1}],
    [ ?assertEqual(Result, roost_kiss:fetch(?CACHE, ?MODULE, observed, [Result]))
      || Result <- Results ++ Results ],
    [ ?assertEqual({1, {ok, Result}}, {calls(Result), roost:lookup(?CACHE, fetch_key(Result))})
      || Result <- Results ],
    ?assertEqual({fetch, m, f, [a], check, apply},
                 roost_kiss:make_fetch_key(m, f, [a], check, apply)).


fetch_takes_a_lifetime_in_each_form() ->
    Forms = [{fetch, [], 10000},
             {fetch, [5], 5},
             {fetch, [6, true], 6},
             {fetch, [nil, fun erlang:apply/3, 7, false], 7},
             {fetch_noserialize, [nil, fun erlang:apply/3, 8, 3], 8}],
    lists:foreach(fun takes_lifetime/1, Forms).


takes_lifetime({Function, Args, Ttl} = Form) ->
    ?assertEqual(Form, apply(roost_kiss, Function, [?CACHE, ?MODULE, observed, [Form] | Args])),
    ?assertEqual({ok, Ttl}, roost:ttl(?CACHE, fetch_key(Form))).


a_check_can_keep_a_result_out() ->
    [ fetch_twice(Function, Verdict, Calls)
      || Function <- [fetch, fetch_noserialize],
         {Verdict, Calls} <- [{commit, 1}, {ignore, 2}] ].


fetch_twice(Function, Verdict, Calls) ->
    Check = fun({_Function, Given}) -> Given end,
    Apply = fun(m, f, [Given]) -> observed(Given) end,
    Result = {Function, Verdict},
    Fetch = fun() -> roost_kiss:Function(?CACHE, m, f, [Result], Check, Apply, 100, false) end,
    ?assertEqual(Result, Fetch()),
    ?assertEqual(Result, Fetch()),
    ?assertEqual(Calls, calls(Result)).


a_crash_is_thrown_with_its_stacktrace() ->
    [ ?assertThrow({Reason, [{_, _, _, _} | _]}, fetch_with(fetch, erlang, Class, [boom]))
      || {Class, Reason} <- [{error, boom}, {throw, {nocatch, boom}}] ],
    ?assertThrow(boom, fetch_with(fetch, erlang, exit, [boom])),
    [ ?assertException(Class, boom, fetch_with(fetch_noserialize, erlang, Class, [boom]))
      || Class <- [error, exit, throw] ],
    ?assertThrow({{case_clause, 1}, _},
                 roost_kiss:fetch(?CACHE, erlang, abs, [1], fun(N) -> N end)),
    ?assertThrow({{nocatch, 1}, [_ | _]},
                 roost_kiss:fetch(?CACHE, erlang, abs, [1], fun erlang:throw/1)),
    ?assertEqual(0, roost:size(?CACHE)).


fetch_with(Fetch, Module, Function, Args) ->
    roost_kiss:Fetch(?CACHE, Module, Function, Args, nil, fun erlang:apply/3, 100, false).


a_waiter_throws_what_the_loader_does() ->
    Test = self(),
    Apply = fun(m, f, []) -> throw_when_told(Test) end,
    Fetch = fun() -> report_throw(Test, Apply) end,
    Loader = spawn_link(Fetch),
    receive
        loading -> ok
    end,
    Waiter = spawn_link(Fetch),
    await_waiter(),
    Loader ! go,
    [ ?assertMatch({{nocatch, boom}, [_ | _]}, report_of(Pid)) || Pid <- [Loader, Waiter] ].


throw_when_told(Test) ->
    Test ! loading,
    receive
        go -> throw(boom)
    end.


report_throw(Test, Apply) ->
    try
        roost_kiss:fetch(?CACHE, m, f, [], nil, Apply, 100, false)
    catch
        Thrown -> Test ! {self(), Thrown}
    end.


report_of(Pid) ->
    receive
        {Pid, Report} -> Report
    end.


fetch_shares_a_load_and_noserialize_does_not() ->
    register(kiss_observer, self()),
    First = start_load(fetch),
    Unshared = start_load(fetch_noserialize),
    %% No timeout hands the key to the next caller.
    roost_nif:advance_clock(?CACHE, timer:hours(1)),
    Waiter = start_fetch(fetch),
    await_waiter(),
    Results = [ finish(Pid) || Pid <- [First, Waiter, Unshared] ],
    unregister(kiss_observer),
    ?assertEqual([First, First, Unshared], Results).


start_fetch(Function) ->
    spawn_link(fun() -> kiss_observer ! {self(), fetch_with(Function, ?MODULE, held, [])} end).


start_load(Function) ->
    Pid = start_fetch(Function),
    receive
        {loading, Pid} -> Pid
    end.


finish(Pid) ->
    Pid ! {result, Pid},
    report_of(Pid).


await_waiter() ->
    case roost:stats(?CACHE) of
        #{shared_loads := 0} ->
            timer:sleep(1),
            await_waiter();
        #{shared_loads := 1} -> ok
    end.
