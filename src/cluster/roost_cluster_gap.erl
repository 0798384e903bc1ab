%% @private
%% Counts, logs and emits a gap.
-module(roost_cluster_gap).

-export([report/3]).

-include_lib("kernel/include/logger.hrl").


%% An empty cache, such as one that has just started, loses nothing by a gap.
-spec report(roost_store:store(), node(), roost_protocol_gap:reason()) -> ok.
report(Store, Peer, Reason) ->
    IsLoss = Reason =:= disconnected orelse Reason =:= crashed,
    case {roost_store:call_running(Store, size), roost_store:call_running(Store, info)} of
        {Size, #{name := Name, max_stale := MaxStale}} when IsLoss; Size =/= 0 ->
            _ = roost_store:call_running(Store, {count, cluster_gaps, 1}),
            ?LOG_WARNING("Roost cache ~tp may have missed invalidations from ~p, because ~ts. "
                         "It ~ts",
                         [Name, Peer, cause(Reason), effect(MaxStale)]),
            Metadata = #{cache => Name, peer => Peer, reason => Reason},
            roost_telemetry:emit([roost, cluster, gap], #{count => 1}, Metadata);
        _EmptyOrStopped ->
            ok
    end.


effect(0) -> "is emptied";
effect(MaxStale) -> io_lib:format("may serve stale entries for ~w ms", [MaxStale]).


cause(disconnected) -> "the connection was lost";
cause(crashed) -> "its cache ended without handing them over";
cause(overflow) -> "that node no longer has them";
cause(restarted) -> "the process that follows them was restarted";
cause(incompatible) -> "it ran a version of Roost with another protocol".
