%% @private
%% The heartbeat of a peer. A process keeps asking the peer's node for its time, and callers read
%% how long the current request has gone unanswered.
-module(roost_cluster_heartbeat).

-export([start_link/2, is_silent/1, until_silent/1, expiry/3]).
-export_type([heartbeat/0]).

-opaque heartbeat() :: atomics:atomics_ref().

-define(INTERVAL, 200).
-define(SILENCE,  1000).

%% A large request gets time to travel, at this rate.
-define(BYTES_PER_MILLI, 10000).

%% The atomics hold when the open request was sent, when the last answer came, and the peer's time
%% in that answer.
-define(ASKED, 1).
-define(HEARD, 2).
-define(CLOCK, 3).
-define(NEVER, (-1 bsl 59)).


%% `Returned' is called when the node answers after a silence, before callers can see that it has.
-spec start_link(node(), fun(() -> term())) -> {pid(), heartbeat()}.
start_link(Node, Returned) ->
    Heartbeat = atomics:new(3, []),
    _ = [ atomics:put(Heartbeat, Index, ?NEVER) || Index <- [?ASKED, ?HEARD, ?CLOCK] ],
    {spawn_opt(fun() -> beat(Node, Heartbeat, Returned) end, [link, {priority, high}]), Heartbeat}.


beat(Node, Heartbeat, Returned) ->
    atomics:put(Heartbeat, ?ASKED, millis()),
    case roost_cluster_rpc:is_connected(Node) of
        true -> ask(Node, Heartbeat, Returned);
        false -> ok
    end,
    timer:sleep(?INTERVAL),
    beat(Node, Heartbeat, Returned).


ask(Node, Heartbeat, Returned) ->
    try erpc:call(Node, erlang, monotonic_time, [millisecond]) of
        Clock ->
            case is_silent(Heartbeat) of
                true -> Returned();
                false -> ok
            end,
            atomics:put(Heartbeat, ?HEARD, millis()),
            atomics:put(Heartbeat, ?CLOCK, Clock),
            atomics:put(Heartbeat, ?ASKED, ?NEVER)
    catch
        error:{erpc, _Disconnected} -> ok
    end.


-spec is_silent(heartbeat()) -> boolean().
is_silent(Heartbeat) -> until_silent(Heartbeat) =:= 0.


%% The least time before the peer may count as silent.
-spec until_silent(heartbeat()) -> non_neg_integer().
until_silent(Heartbeat) ->
    case atomics:get(Heartbeat, ?ASKED) of
        ?NEVER -> ?SILENCE;
        Asked -> max(0, Asked + ?SILENCE - millis())
    end.


%% Gives the deadline of a write that is sent now, on the peer's clock and on this node's, where it
%% is no sooner. The peer refuses the write after that. The caller must not give up earlier, or the
%% write could undo a later delete.
-spec expiry(heartbeat(), Bytes :: non_neg_integer(), Deadline :: integer()) ->
          {There :: integer(), Here :: integer()}.
expiry(Heartbeat, Bytes, Deadline) ->
    %% In this order, an answer that comes in between only makes the peer's time earlier.
    Clock = atomics:get(Heartbeat, ?CLOCK),
    Heard = atomics:get(Heartbeat, ?HEARD),
    Span = min(?SILENCE + Bytes div ?BYTES_PER_MILLI, Deadline - Heard),
    {Clock + Span, Heard + Span}.


millis() -> erlang:monotonic_time(millisecond).
