%% What one member sends and holds under `invalidate', for docs/clusters.md.
-module(roost_sim_traffic).

-export([measure/1]).

-include("roost_sim.hrl").

-import(roost_sim_world, [rush/1, advance/2]).

%% Each member makes this many writes, too far apart to share a push.
-define(WRITES, 5).


%% For each member: messages and bytes sent for one of its writes and for one join, and the bytes
%% of its state besides the logs.
measure(Count) ->
    Config = #{
               mode => invalidate,
               max_stale => 0,
               log_bytes => 1 bsl 24,
               handoff => fun(_Start) -> false end,
               is_measured => true
              },
    Empty = roost_sim_world:new(Config, 1, fun(_From, Effect) -> [Effect] end),
    Formed = rush(lists:foldl(fun roost_sim_world:start/2, Empty, lists:seq(2, Count))),
    Joined = rush(roost_sim_world:start(1, (write_all(0, Formed))#world{sent = #{}})),
    Warm = write_all(0, Joined),
    Written = lists:foldl(fun write_all/2, Warm#world{sent = #{}}, lists:seq(1, ?WRITES)),
    [#node{member = Member} | _] = maps:values(Warm#world.nodes),
    #{
      join => mean(Joined, Count),
      write => mean(Written, Count * ?WRITES),
      state_bytes => 8 * erts_debug:flat_size(Member)
     }.


write_all(Round, #world{nodes = Nodes} = World) ->
    Write = fun(Id, Acc) ->
                    Key = <<Round:120, (element(1, Id)):120>>,
                    roost_sim_world:event(Id, none, roost_sim_calls:change(Id, Key, Acc))
            end,
    rush(lists:foldl(Write, advance(10, World), maps:keys(Nodes))).


mean(#world{sent = Sent}, Count) ->
    {Messages, Bytes} = lists:unzip(maps:values(Sent)),
    #{messages => lists:sum(Messages) div Count, bytes => lists:sum(Bytes) div Count}.
