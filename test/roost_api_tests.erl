%% The interface as an Erlang program sees it, with no Elixir in the VM.
-module(roost_api_tests).
-behaviour(supervisor).

-export([init/1]).

-include_lib("eunit/include/eunit.hrl").


api_test_() ->
    Tests = [fun a_named_cache_from_start_to_stop/0,
             fun options_are_a_proplist_or_a_map/0,
             fun the_short_form_of_each_call/0,
             fun a_cache_in_a_supervision_tree/0,
             fun the_shell_explains_misuse/0,
             fun the_shell_explains_a_bad_result/0],
    roost_test_support:with_application([ {timeout, 60, Test} || Test <- Tests ]).


a_named_cache_from_start_to_stop() ->
    ?assertEqual(undefined, roost:whereis(pages)),
    {ok, Handle} = roost:start_cache(pages),
    ?assertEqual({error, already_started}, roost:start_cache(pages)),
    ?assertEqual(Handle, roost:whereis(pages)),
    ?assertEqual({undefined, default}, {roost:get(pages, "/"), roost:get(pages, "/", default)}),
    ?assertEqual({ok, "/index"}, roost:fetch(pages, "/", fun(Path) -> {ok, Path ++ "index"} end)),
    ?assertEqual({ok, "/index"}, roost:lookup(Handle, "/")),
    ?assertEqual(ok, roost:stop_cache(pages)),
    ?assertError(badarg, roost:get(pages, "/")).


options_are_a_proplist_or_a_map() ->
    lists:foreach(fun takes_options/1, [fun lists:reverse/1, fun maps:from_list/1]).


takes_options(Form) ->
    Cache = roost_test_support:frozen_cache(Form([{max_entries, 2}, {ttl, 50}])),
    ok = roost:put(Cache, a, 1),
    {ok, 1} = roost:fetch(Cache, b, fun() -> {ok, 1} end, Form([{ttl, 7}, {timeout, 100}])),
    ?assertEqual([{ok, 50}, {ok, 7}], [ roost:ttl(Cache, Key) || Key <- [a, b] ]),
    ?assertMatch(#{max_entries := 2}, roost:stats(Cache)).


%% Elixir's default arguments never reach these.
the_short_form_of_each_call() ->
    Cache = roost:new(),
    ?assertEqual(ok, roost:put_new(Cache, a, 1)),
    ?assertEqual(ok, roost:put_many(Cache, [{b, 2}])),
    ?assertEqual({ok, []}, roost:push(Cache, c, 3)),
    ?assertEqual({ok, 2}, roost:incr(Cache, a)),
    ?assertEqual({ok, 12}, roost:incr(Cache, b, 10)),
    ?assertEqual({ok, -3}, roost:update(Cache, c, 0, fun erlang:'-'/1)),
    ?assertEqual({ok, #{a => 2, b => 12, c => -3, d => 4}},
                 roost:fetch_many(Cache, [a, b, c, d], fun([d]) -> {ok, #{d => 4}} end)).


init(Names) ->
    {ok, {#{}, [ roost:child_spec([{name, Name}]) || Name <- Names ]}}.


a_cache_in_a_supervision_tree() ->
    Names = [supervised_users, supervised_pages],
    {ok, Supervisor} = supervisor:start_link(?MODULE, Names),
    ?assertEqual([ok, ok], [ roost:put(Name, a, 1) || Name <- Names ]),
    ok = gen_server:stop(Supervisor),
    ?assertEqual([undefined, undefined], lists:map(fun roost:whereis/1, Names)).


the_shell_explains_misuse() ->
    Cases = [{fun() -> roost:get('鳥', a) end,
              "no cache is named '鳥'; start it with start_cache or in a supervision tree"},
             {fun() -> roost:put(roost:new(), a, 1, [{tll, 5}]) end,
              "unknown option tll; valid options are: ttl, tags"},
             {fun() -> roost:new([{ttl, '~p `~n`'}]) end,
              "expected option ttl to be an integer of milliseconds or infinity, got: '~p `~n`'"},
             {fun() -> roost:resize(roost:new(), [max_entries]) end,
              "expected the options to be a map or a list of pairs with keys from: "
              "max_entries, max_bytes, got: a list of 1 element"}],
    [ ?assertEqual({badarg, "exception error: bad argument", Explanation}, in_the_shell(Call))
      || {Call, Explanation} <- Cases ].


the_shell_explains_a_bad_result() ->
    ?assertMatch({{badarg, _},
                  "exception error: bad argument",
                  "expected the loader to return {ok, Value}, {ok, Value, WriteOpts}, "
                  "{ignore, Value} or {error, Reason}, got: error"},
                 in_the_shell(fun() -> roost:fetch(roost:new(), a, fun() -> error end) end)).


%% The reason, and the headline and the explanation that the shell prints for it.
in_the_shell(Call) ->
    try Call() of
        Result -> {returned, Result}
    catch
        error:Reason:Stacktrace ->
            Formatted = erl_error:format_exception(error, Reason, Stacktrace),
            Text = unicode:characters_to_list(Formatted),
            [Headline | Lines] = string:split(Text, "\n", all),
            [Explanation] = [ Rest || Line <- Lines, "*** " ++ Rest <- [string:trim(Line)] ],
            {Reason, Headline, Explanation}
    end.
