%% What the EUnit modules share.
-module(roost_test_support).

-export([with_application/1, property/3, frozen_cache/1]).

-include_lib("eunit/include/eunit.hrl").


%% The application is left running, as other test modules may be using it.
with_application(Tests) ->
    {setup, fun() -> {ok, _} = application:ensure_all_started(roost) end, Tests}.


%% A test of a property, the same on every run unless PROPER_SEED is set.
property(Name, Count, Property) ->
    {timeout, 180, {atom_to_list(Name), fun() -> check(Count, Property) end}}.


check(Count, Property) ->
    Seed = list_to_integer(os:getenv("PROPER_SEED", "1")),
    %% PropEr keeps the seed of a process that has one.
    rand:seed(exsplus, {Seed, Seed, Seed}),
    ?assertEqual(true, proper:quickcheck(Property, [{numtests, Count}, long_result, nocolors])).


frozen_cache(Options) ->
    Cache = roost:new(Options),
    ok = roost_nif:advance_clock(Cache, 0),
    Cache.
