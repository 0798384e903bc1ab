%% Two releases in one cluster.
-module(roost_cluster_release_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [on/2, roost/3, await_members/2, keys/2]).

-define(KEYS, lists:seq(1, 100)).

-define(MOVING,  [{cluster, partition}]).
-define(COPYING, [{cluster, invalidate}]).


releases_test_() ->
    Tests = [fun a_copy_is_of_the_same_release/1,
             fun a_set_version_keeps_all_but_changed_code/1,
             fun each_release_gets_its_own_answers/1,
             fun no_written_struct_of_the_other_release_is_served/1,
             fun a_struct_with_an_added_key_is_served_within_a_release/1,
             fun a_loaded_resource_works_on_every_node/1,
             fun a_move_keeps_the_idle_time_and_caps_the_lifetime/1],
    {setup,
     fun() -> lists:map(fun roost_cluster_release:start/1, [1, 1, 2]) end,
     fun(Peers) -> lists:foreach(fun roost_cluster_nodes:stop/1, Peers) end,
     fun(Peers) ->
             roost_cluster_nodes:connect(Peers),
             [ {atom_to_list(element(2, erlang:fun_info(Test, name))),
                {timeout, 60, fun() -> Test(Peers) end}}
               || Test <- Tests ]
     end}.


join(New, Others, Cache, Options) ->
    roost_cluster_nodes:start_cache([New], Cache, Options),
    await_members([New | Others], Cache).


fetch_all(Peer, Cache, Load) ->
    Fetch = fun(Key) -> roost:fetch(Cache, Key, fun() -> {ok, Load(Key)} end) end,
    on(Peer, fun() -> [ Value || Key <- ?KEYS, {ok, Value} <- [Fetch(Key)] ] end).


%% As a query with a new preload does, this gives another result in each release, but no struct.
query(Key) ->
    {Key, map_size(row(Key))}.


a_copy_is_of_the_same_release([Old, Same, New]) ->
    Cache = roost_cluster_nodes:start_cache([Old], ?COPYING),
    fetch_all(Old, Cache, fun query/1),
    join(Same, [Old], Cache, ?COPYING),
    join(New, [Old, Same], Cache, ?COPYING),
    ?assertEqual({?KEYS, []}, {keys(Same, Cache), keys(New, Cache)}),
    ?assertEqual([ {Key, 3} || Key <- ?KEYS ], fetch_all(New, Cache, fun query/1)).


a_set_version_keeps_all_but_changed_code([Old, _Same, New]) ->
    Options = [{version, 1} | ?COPYING],
    Cache = roost_cluster_nodes:start_cache([Old], Options),
    Load = fun(1) -> row(1);
              (2) -> roost_cluster_release:closure();
              (Key) -> Key
           end,
    fetch_all(Old, Cache, Load),
    join(New, [Old], Cache, Options),
    ?assertEqual(?KEYS -- [1, 2], keys(New, Cache)).


each_release_gets_its_own_answers([Old, _Same, New]) ->
    Cache = roost_cluster_nodes:start_cache([Old], ?MOVING),
    fetch_all(Old, Cache, fun query/1),
    join(New, [Old], Cache, ?MOVING),
    [ begin
          Expected = [ {Key, Size} || Key <- ?KEYS ],
          ?assertEqual([], maps:values(roost(Peer, get_many, [Cache, ?KEYS])) -- Expected),
          ?assertEqual([],
                       [ roost(Peer, get, [Cache, Key]) || Key <- ?KEYS ] --
                       (Expected ++ lists:duplicate(100, undefined))),
          ?assertEqual(Expected, fetch_all(Peer, Cache, fun query/1))
      end
      || {Peer, Size} <- [{New, 3}, {Old, 2}, {New, 3}, {Old, 2}] ],
    ok = roost(Old, stop_cache, [Cache]),
    await_members([New], Cache),
    ?assertEqual([ {Key, 3} || Key <- ?KEYS ], fetch_all(New, Cache, fun query/1)).


no_written_struct_of_the_other_release_is_served([Old, _Same, New]) ->
    Cache = roost_cluster_nodes:start_cache([Old, New], ?MOVING),
    ok = on(Old, fun() -> roost:put_many(Cache, [ {Key, row(Key)} || Key <- ?KEYS ]) end),
    ?assertEqual(100, map_size(roost(Old, get_many, [Cache, ?KEYS]))),
    ?assertEqual(#{}, roost(New, get_many, [Cache, ?KEYS])),
    Found = [ roost(New, Read, [Cache, Key]) || Read <- [lookup, take], Key <- ?KEYS ],
    ?assertEqual([error], lists:usort(Found)),
    ?assertEqual(100, map_size(roost(Old, get_many, [Cache, ?KEYS]))),
    ok = roost(Old, stop_cache, [Cache]),
    await_members([New], Cache),
    ?assertEqual(#{}, roost(New, get_many, [Cache, ?KEYS])),
    ?assertEqual([3], lists:usort([ map_size(Row) || Row <- fetch_all(New, Cache, fun row/1) ])).


a_struct_with_an_added_key_is_served_within_a_release([One, Other, _New]) ->
    Cache = roost_cluster_nodes:start_cache([One, Other], ?MOVING),
    Rows = on(One, fun() -> maps:from_keys(?KEYS, maps:put(added, 1, row(1))) end),
    ok = roost(One, put_many, [Cache, Rows]),
    [ ?assertEqual(Rows, roost(Peer, get_many, [Cache, ?KEYS])) || Peer <- [One, Other] ].


row(Id) ->
    roost_cluster_release:row(Id).


a_loaded_resource_works_on_every_node([One, Other, _New]) ->
    Cache = roost_cluster_nodes:start_cache([One, Other], ?MOVING),
    Load = fun() -> {ok, {atomics:new(1, []), element(2, re:compile("a"))}} end,
    Use = fun(Key) ->
                  {ok, {Array, Regex}} = roost:fetch(Cache, Key, Load),
                  garbage_collect(),
                  {atomics:get(Array, 1), re:run("a", Regex, [{capture, none}])}
          end,
    [ ?assertEqual([{0, match}], on(Peer, fun() -> lists:usort(lists:map(Use, ?KEYS)) end))
      || Peer <- [One, Other, One, Other] ].


a_move_keeps_the_idle_time_and_caps_the_lifetime([One, Other, _New]) ->
    Options = [{idle_ttl, 700000} | ?MOVING],
    Cache = roost_cluster_nodes:start_cache([One], Options),
    Advance = fun(Peer) -> on(Peer, fun() -> roost_nif:advance_clock(Cache, 400000) end) end,
    ok = roost(One, put, [Cache, idle, 1]),
    Advance(One),
    ok = roost(One, put, [Cache, written, 1]),
    {ok, 1} = roost(One, fetch, [Cache, loaded, roost_cluster_nodes:returning({ok, 1})]),
    join(Other, [One], Cache, [{ttl, 300000} | Options]),
    ok = roost(One, stop_cache, [Cache]),
    await_members([Other], Cache),
    ?assertEqual([idle, loaded, written], keys(Other, Cache)),
    Advance(Other),
    ?assertEqual([written], keys(Other, Cache)).
