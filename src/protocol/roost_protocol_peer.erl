%% @private
%% The states of a peer. `docs/protocol.md' draws them, and what becomes of one that has left.
%%
%% Two members that meet each send the other its *backlog*: the invalidations that it has missed.
%% A peer that is cut off leaves the member's `peers' for its `lost' list.
-module(roost_protocol_peer).

-export([next/2, has_its_backlog/1, has_our_backlog/1, standing/1, is_lost/2]).

-export_type([state/0]).

-include("roost_protocol.hrl").

-type state() :: connecting |
                 %% This member has the peer's backlog, and is still sending its own.
                 sending |
                 %% The peer has this member's backlog, and is still sending its own.
                 receiving |
                 ready |
                 %% The peer has missed its heartbeats, and has yet to catch up again.
                 stalled.


-spec next(backlog_received | backlog_acknowledged | silent, #peer{}) -> #peer{}.
next(Event, #peer{state = State} = Peer) ->
    Peer#peer{state = transition(State, Event)}.


transition(connecting, backlog_received) -> sending;
transition(connecting, backlog_acknowledged) -> receiving;
transition(sending, backlog_acknowledged) -> ready;
transition(receiving, backlog_received) -> ready;
transition(ready, silent) -> stalled;
transition(stalled, backlog_acknowledged) -> ready;
transition(State, _Event) -> State.


%% Whether this member has applied all that it had missed of the peer.
-spec has_its_backlog(#peer{}) -> boolean().
has_its_backlog(#peer{state = State}) -> State =/= connecting andalso State =/= receiving.


%% Whether the peer has applied all that it had missed of this member.
-spec has_our_backlog(#peer{}) -> boolean().
has_our_backlog(#peer{state = State}) -> State =/= connecting andalso State =/= sending.


%% The peer's state as the callers on this node see it.
-spec standing(#peer{}) -> roost_protocol:standing().
standing(#peer{state = State}) when State =:= ready; State =:= stalled -> State;
standing(#peer{}) -> joining.


%% Whether this member has been cut off from the peer, so that each may have gone on alone.
-spec is_lost(id(), #member{}) -> boolean().
is_lost(Id, #member{lost = Lost}) -> lists:keymember(Id, 1, Lost).
