%% @private
%% What a node does when invalidations may have been lost on their way to it.
-module(roost_cluster_gap).

-export([declare/3, report/3, grace/1, expire/2]).
-export_type([reason/0]).

-include_lib("kernel/include/logger.hrl").

-type reason() :: disconnected | crashed | overflow | restarted.

-define(LONGEST_GRACE, 15000).


%% A cache that holds nothing has nothing to report, as when it has just started.
-spec declare(roost_store:store(), node(), reason()) -> ok.
declare(Store, Peer, Reason) ->
    case roost_store:call_running(Store, size) of
        0 -> ok;
        _ -> report(Store, Peer, Reason)
    end,
    expire(Store, 0).


-spec report(roost_store:store(), node(), reason()) -> ok.
report(Store, Peer, Reason) ->
    case roost_store:call_running(Store, info) of
        #{name := Name, max_stale := MaxStale} ->
            _ = roost_store:call_running(Store, {count, cluster_gaps, 1}),
            ?LOG_WARNING("Roost cache ~tp may have missed invalidations from ~p, because ~ts. "
                         "It ~ts",
                         [Name, Peer, cause(Reason), effect(MaxStale)]),
            Metadata = #{cache => Name, peer => Peer, reason => Reason},
            roost_telemetry:emit([roost, cluster, gap], #{count => 1}, Metadata);
        stopped ->
            ok
    end.


effect(0) -> "is emptied";
effect(MaxStale) -> io_lib:format("may serve stale entries for ~w ms", [MaxStale]).


cause(disconnected) -> "the connection was lost";
cause(crashed) -> "its cache ended without handing them over";
cause(overflow) -> "that node no longer has them";
cause(restarted) -> "the process that follows them was restarted".


%% How long to wait for a lost peer, which on its return sends all that was missed.
-spec grace(roost_store:store()) -> non_neg_integer().
grace(Store) -> min(?LONGEST_GRACE, max_stale(Store) div 4).


%% Has every entry leave within what is left of `max_stale'.
-spec expire(roost_store:store(), Elapsed :: non_neg_integer()) -> ok.
expire(Store, Elapsed) ->
    _ = case max_stale(Store) - Elapsed of
            Left when Left > 0 -> roost_store:call_running(Store, {expire_within, Left});
            _ -> roost_store:call_running(Store, clear)
        end,
    ok.


max_stale(Store) ->
    case roost_store:call_running(Store, info) of
        #{max_stale := MaxStale} -> MaxStale;
        stopped -> 0
    end.
