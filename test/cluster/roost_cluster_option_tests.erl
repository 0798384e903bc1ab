%% `keep', `{refresh, wait}', a reload's tags, `inherit' and locks, across nodes.
-module(roost_cluster_option_tests).

-include_lib("eunit/include/eunit.hrl").

-import(roost_cluster_nodes, [suite/2, in_parallel/1, attempt/1, returning/1, on/2, bound_to/2]).
-import(roost_cluster_nodes, [roost/3, await/1, key_of/2, hold_load/4, end_load/3]).

-define(MINUTE,  60000).
-define(OPTIONS, [{ttl, 100 * ?MINUTE}, {inherit, [tenant]}]).
-define(KEEP,    [{ttl, keep}, {tags, keep}]).
-define(WAIT,    [{refresh_after, 0}, {refresh, wait}]).


partition_test_() ->
    suite([{cluster, partition} | ?OPTIONS],
          [fun every_write_keeps_what_the_owner_has/2,
           fun keep_is_atomic_at_the_owner/2,
           fun one_caller_reloads_while_others_get_the_old_value/2,
           fun a_failure_falls_back_and_is_counted_at_the_owner/2,
           fun a_removal_elsewhere_wins_over_a_reload/2,
           fun a_reload_keeps_its_tags_and_inherits/2]).


invalidate_test_() ->
    suite([{cluster, invalidate} | ?OPTIONS],
          [fun a_write_keeps_what_its_node_has_and_invalidates_the_others/2,
           fun a_reload_invalidates_nothing/2,
           fun a_removal_elsewhere_wins_over_a_reload/2,
           fun a_reload_keeps_its_tags_and_inherits/2]).


%% Under `partition', a key that this node owns.
key_at(Peer, Cache) ->
    case roost_cluster_nodes:mode(Peer, Cache) of
        partition -> key_of(Peer, Cache);
        invalidate -> key
    end.


%% A load, so that no other node is invalidated.
load_old(Peer, Cache, Key) ->
    Options = [{ttl, 10 * ?MINUTE}, {tags, [old]}],
    ?assertEqual({ok, 1}, roost(Peer, fetch, [Cache, Key, returning({ok, 1}), Options])).


synced(Peer, Function, [Cache | _] = Args) ->
    ok = roost(Peer, Function, Args),
    ok = roost(Peer, sync, [Cache]).


%% `Reader' has the new value with the old deadline, until `Remover' deletes the old tag.
assert_kept(Reader, Remover, Cache, Key) ->
    ?assertEqual({ok, 2}, roost(Reader, lookup, [Cache, Key])),
    ?assertMatch({ok, Left} when Left =< 10 * ?MINUTE, roost(Reader, ttl, [Cache, Key])),
    synced(Remover, delete_tag, [Cache, old]),
    ?assertEqual(error, roost(Reader, lookup, [Cache, Key])).


%% Each replaces 1 with 2.
writes(Cache, Key) ->
    [{put, [Cache, Key, 2, ?KEEP]},
     {put_many, [Cache, [{Key, 2}], ?KEEP]},
     {push, [Cache, Key, 2, ?KEEP]},
     {incr, [Cache, Key, 1, ?KEEP]},
     {update, [Cache, Key, 0, fun(Old) -> Old + 1 end, ?KEEP]},
     {compute, [Cache, Key, fun(_Found) -> {put, 2, ?KEEP} end]}].


every_write_keeps_what_the_owner_has([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Reloads = [{fetch, [Cache, Key, returning({ok, 2}), ?KEEP ++ ?WAIT]},
               {fetch, [Cache, Key, returning({ok, 2, ?KEEP}), ?WAIT]}],
    Check = fun({Function, Args}) ->
                    load_old(C, Cache, Key),
                    roost(A, Function, Args),
                    assert_kept(C, A, Cache, Key)
            end,
    lists:foreach(Check, writes(Cache, Key) ++ Reloads),
    ok = roost(A, put_new, [Cache, Key, 2, ?KEEP]),
    ?assertMatch({ok, Left} when Left > 10 * ?MINUTE, roost(C, ttl, [Cache, Key])).


keep_is_atomic_at_the_owner([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Keep = fun() -> [ ok = roost:put(Cache, Key, 1, ?KEEP) || _ <- lists:seq(1, 300) ] end,
    Set = fun(Minutes) ->
                  ok = roost:put(Cache, Key, 0, Minutes * ?MINUTE),
                  {ok, Left} = roost:ttl(Cache, Key),
                  ceil(Left / ?MINUTE)
          end,
    Times = lists:seq(1, 150),
    SetAll = fun() -> lists:map(Set, Times) end,
    ?assertMatch([_, Times], in_parallel([bound_to(A, Keep), bound_to(C, SetAll)])).


one_caller_reloads_while_others_get_the_old_value([A, B, C] = Peers, Cache) ->
    Key = key_of(B, Cache),
    load_old(C, Cache, Key),
    Load = hold_load(A, Cache, Key, ?WAIT),
    [ ?assertEqual({ok, 1}, roost(Peer, fetch, [Cache, Key, returning({ok, 3}), ?WAIT]))
      || Peer <- Peers ],
    ?assertEqual({ok, 2}, end_load(A, Load, {ok, 2})),
    ?assertEqual({ok, 2}, roost(C, lookup, [Cache, Key])).


a_failure_falls_back_and_is_counted_at_the_owner([A, B, C], Cache) ->
    Key = key_of(B, Cache),
    Ask = fun(Peer, Result) -> roost(Peer, fetch, [Cache, Key, returning(Result), ?WAIT]) end,
    on(B, fun() -> roost_nif:advance_clock(Cache, 0) end),
    load_old(C, Cache, Key),
    ?assertEqual({ok, 1}, Ask(A, {error, down})),
    ?assertEqual({ok, 1}, Ask(C, {ok, too_soon})),
    on(B, fun() -> roost_nif:advance_clock(Cache, ?MINUTE) end),
    ?assertEqual({ok, 1}, Ask(A, no_result)),
    ?assertMatch(#{load_failures := 2}, roost(B, stats, [Cache])),
    on(B, fun() -> roost_nif:advance_clock(Cache, ?MINUTE) end),
    ?assertEqual({ok, 2}, Ask(C, {ok, 2})).


a_removal_elsewhere_wins_over_a_reload([A, B, C], Cache) ->
    Key = key_at(B, Cache),
    Check = fun(Removal, Args, Result) ->
                    load_old(A, Cache, Key),
                    Load = hold_load(A, Cache, Key, ?WAIT),
                    synced(C, Removal, Args),
                    ?assertEqual(Result, end_load(A, Load, Result)),
                    ?assertEqual(error, roost(A, lookup, [Cache, Key]))
            end,
    [ Check(Removal, Args, Result)
      || {Removal, Args} <- [{delete, [Cache, Key]}, {delete_tag, [Cache, old]}, {clear, [Cache]}],
         Result <- [{ok, 2}, {error, down}] ].


a_reload_keeps_its_tags_and_inherits([A, B, C], Cache) ->
    Key = key_at(B, Cache),
    Check = fun(Tag) ->
                    load_old(A, Cache, Key),
                    Options = [{refresh_after, 0}, {tags, [own]}],
                    ?assertEqual({ok, 1}, fetch_tenant(A, Cache, Key, Options)),
                    await(fun() -> roost(A, lookup, [Cache, Key]) =:= {ok, acme} end),
                    synced(C, delete_tag, [Cache, Tag]),
                    ?assertEqual(error, roost(A, lookup, [Cache, Key]))
            end,
    lists:foreach(Check, [old, own]),
    ?assertEqual({ok, acme}, fetch_tenant(A, Cache, Key, [{detach, true}])).


fetch_tenant(Peer, Cache, Key, Options) ->
    on(Peer,
       fun() ->
               put(tenant, acme),
               roost:fetch(Cache, Key, fun() -> {ok, get(tenant)} end, Options)
       end).


a_write_keeps_what_its_node_has_and_invalidates_the_others([A, B, C], Cache) ->
    Check = fun({Function, Args}) ->
                    [ load_old(Peer, Cache, key) || Peer <- [A, B] ],
                    roost(A, Function, Args),
                    ok = roost(A, sync, [Cache]),
                    ?assertEqual(error, roost(B, lookup, [Cache, key])),
                    assert_kept(A, C, Cache, key)
            end,
    lists:foreach(Check, lists:keydelete(incr, 1, writes(Cache, key))).


a_reload_invalidates_nothing([A, B, _], Cache) ->
    [ load_old(Peer, Cache, key) || Peer <- [A, B] ],
    ?assertEqual({ok, 2}, roost(A, fetch, [Cache, key, returning({ok, 2}), ?WAIT])),
    ok = roost(A, sync, [Cache]),
    ?assertEqual({ok, 1}, roost(B, fetch, [Cache, key, returning({error, down}), ?WAIT])).
