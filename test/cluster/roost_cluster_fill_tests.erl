-module(roost_cluster_fill_tests).

-include_lib("eunit/include/eunit.hrl").

-export([warm/1]).

-import(roost_cluster_nodes, [suite/2, in_parallel/1, on/2, bound_to/2, roost/3, keys/2]).

-define(KEYS, lists:seq(1, 1000)).


fill_test_() ->
    suite([{cluster, invalidate}],
          [fun nodes_that_warm_with_fill_each_end_with_every_entry/2,
           fun a_change_on_another_node_keeps_its_key_out/2]).


warm(Cache) ->
    roost:fill(Cache, fun() -> {ok, maps:from_keys(?KEYS, row)} end, [{replace, rows}]).


nodes_that_warm_with_fill_each_end_with_every_entry(Peers, _Cache) ->
    Warmer = {{?MODULE, warm, []}, [{required, true}]},
    Start = fun() ->
                    Options = [{name, warmed}, {cluster, invalidate}, {warm, [Warmer]}],
                    {ok, Owner} = roost:start_link(Options),
                    %% The cache would end with its parent.
                    unlink(Owner)
            end,
    in_parallel([ bound_to(Peer, Start) || Peer <- Peers ]),
    roost_cluster_nodes:await_members(Peers, warmed),
    assert_every_entry(Peers),
    Warm = fun() -> roost:warm(warmed) end,
    [ok, ok, ok] = in_parallel([ bound_to(Peer, Warm) || Peer <- Peers ]),
    assert_every_entry(Peers).


assert_every_entry(Peers) ->
    [ ok = roost(Peer, sync, [warmed]) || Peer <- Peers ],
    [ ?assertEqual(?KEYS, keys(Peer, warmed)) || Peer <- Peers ].


a_change_on_another_node_keeps_its_key_out([A, B, _C], Cache) ->
    Other = roost_cluster_nodes:name(B),
    Fill = fun(Function, Args) ->
                   Read = fun() ->
                                  ok = erpc:call(Other, roost, Function, [Cache | Args]),
                                  ok = erpc:call(Other, roost, sync, [Cache]),
                                  {ok, [{a, old}, {b, old}]}
                          end,
                   on(A, fun() -> roost:fill(Cache, Read, [{tags, [rows]}]) end)
           end,
    ?assertEqual({ok, 1}, Fill(delete, [a])),
    ?assertEqual({ok, 1}, Fill(put, [a, new])),
    ?assertEqual([b], keys(A, Cache)),
    ?assertEqual({ok, 0}, Fill(delete_tag, [rows])),
    ?assertEqual({error, interrupted}, Fill(clear, [])),
    ?assertEqual([], keys(A, Cache)).
