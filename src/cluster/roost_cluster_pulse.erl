%% @private
%% The heartbeat of a peer. A process asks its node for the time again and again, and callers read
%% for themselves how long the present question has been open.
-module(roost_cluster_pulse).

-export([start_link/2, is_silent/1, patience/1, expiry/3]).
-export_type([pulse/0]).

-opaque pulse() :: atomics:atomics_ref().

-define(INTERVAL, 200).
-define(SILENCE,  1000).

%% A large request gets time to travel, at this rate.
-define(BYTES_PER_MILLI, 10000).

%% When the open question was asked, when the last answer came, and the peer's time in it.
-define(ASKED, 1).
-define(HEARD, 2).
-define(CLOCK, 3).
-define(NEVER, (-1 bsl 59)).


%% `Returned' is called when the node answers after a silence, before callers can see that it has.
-spec start_link(node(), fun(() -> term())) -> {pid(), pulse()}.
start_link(Node, Returned) ->
    Pulse = atomics:new(3, []),
    _ = [ atomics:put(Pulse, Index, ?NEVER) || Index <- [?ASKED, ?HEARD, ?CLOCK] ],
    {spawn_opt(fun() -> beat(Node, Pulse, Returned) end, [link, {priority, high}]), Pulse}.


beat(Node, Pulse, Returned) ->
    atomics:put(Pulse, ?ASKED, millis()),
    case roost_cluster_rpc:is_connected(Node) of
        true -> ask(Node, Pulse, Returned);
        false -> ok
    end,
    timer:sleep(?INTERVAL),
    beat(Node, Pulse, Returned).


ask(Node, Pulse, Returned) ->
    try erpc:call(Node, erlang, monotonic_time, [millisecond]) of
        Clock ->
            case is_silent(Pulse) of
                true -> Returned();
                false -> ok
            end,
            atomics:put(Pulse, ?HEARD, millis()),
            atomics:put(Pulse, ?CLOCK, Clock),
            atomics:put(Pulse, ?ASKED, ?NEVER)
    catch
        error:{erpc, _Disconnected} -> ok
    end.


-spec is_silent(pulse()) -> boolean().
is_silent(Pulse) -> patience(Pulse) =:= 0.


%% The least time before the peer may count as silent.
-spec patience(pulse()) -> non_neg_integer().
patience(Pulse) ->
    case atomics:get(Pulse, ?ASKED) of
        ?NEVER -> ?SILENCE;
        Asked -> max(0, Asked + ?SILENCE - millis())
    end.


%% When a write sent now expires: on the peer's clock, and no sooner on this node's. The peer does
%% not make it from then on, and its caller must not give up before: it could undo a delete that
%% came after it.
-spec expiry(pulse(), Bytes :: non_neg_integer(), Deadline :: integer()) ->
          {There :: integer(), Here :: integer()}.
expiry(Pulse, Bytes, Deadline) ->
    %% In this order, an answer that comes in between only makes the peer's time earlier.
    Clock = atomics:get(Pulse, ?CLOCK),
    Heard = atomics:get(Pulse, ?HEARD),
    Span = min(?SILENCE + Bytes div ?BYTES_PER_MILLI, Deadline - Heard),
    {Clock + Span, Heard + Span}.


millis() -> erlang:monotonic_time(millisecond).
