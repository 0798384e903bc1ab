%% The state of one member. Only the modules of this folder read it.

-type id() :: roost_protocol:member_id().
-type time() :: integer().
-type token() :: term().

%% A push that has not been acknowledged yet, and what will hold once it is.
-record(push, {
          reached = #{} :: roost_protocol_logs:positions(),
          %% Whether the push left nothing more to send.
          is_complete = false :: boolean(),
          flushes = [] :: [roost_protocol_link:flush()],
          moves = [] :: [token()],
          ring :: [id()]
         }).

-record(peer, {
          %% Each side numbers its meetings, so that a message from an earlier one is told apart.
          session :: pos_integer(),
          its_session = none :: pos_integer() | none,
          state = connecting :: roost_protocol_peer:state(),
          %% The peer's latest status.
          status = none :: roost_protocol:status() | none,
          %% Whether the peer's backlog included writes of its private log.
          had_private_writes = false :: boolean(),
          %% Whether this member kept the peer in its ring before they met.
          was_unmet = false :: boolean(),
          %% Whether the peer may still serve stale entries, as `max_stale' allows.
          may_be_stale = false :: boolean(),
          %% How far the peer has applied each log, and the logs that it gets from here.
          has = #{} :: roost_protocol_logs:positions(),
          follows = unknown :: [roost_protocol_logs:name()] | unknown,
          %% The members whose invalidations the peer forwards to this one.
          forwards = [] :: [id()],
          in_flight = none :: #push{} | none,
          sent_status = none :: roost_protocol:status() | none,
          sent_forwards = [] :: [id()],
          acked_ring = [] :: [id()],
          %% What waits for the next push.
          flushes = [] :: [roost_protocol_link:flush()],
          moves = [] :: [{local | remote, token(), [roost:key()]}],
          %% Small messages that need no push of their own.
          piggyback = #{} :: map()
         }).

%% What a member has to clean up under `partition', after its ring has changed.
-record(rebalance, {
          %% The rings since the last rebalance ended. The member may hold any key that it owned in
          %% one.
          rings :: [[id()]],
          %% Latest first. A key that one of these members owned in that ring is tainted.
          taints = [] :: [{Ring :: [id()], Owners :: [id()]}],
          %% The keys that are clean again, with the number of taints at the time.
          cleaned = #{} :: #{roost:key() => pos_integer()},
          walk = done :: pos_integer() | done
         }).

-record(member, {
          self :: id(),
          config :: roost_protocol:config(),
          now :: time(),
          %% The counter that numbers sessions and walks.
          counter = 0 :: non_neg_integer(),
          peers = #{} :: #{id() => #peer{}},
          %% Latest first: when a peer was cut off, and how much of the private log it had.
          lost = [] :: [{id(), time(), roost_protocol_log:position()}],
          %% Latest first: until when this member had a peer in its ring, and all of its backlog.
          parted = [] :: [{id(), time()}],
          %% roost_protocol_unmet explains these. Each has its rings, and when it is given up.
          unmet = #{} :: #{id() => {[[id()]], time() | infinity}},
          %% The lost peers in whose absence this member was handed entries, until they send their
          %% backlog.
          refilled = [] :: [id()],
          %% True from when a lost peer returns until no entry is moving any more.
          is_healing = false :: boolean(),
          logs = #{} :: #{roost_protocol_logs:name() => roost_protocol_log:log()},
          %% No entry of this member was read from the source before this time.
          since :: time(),
          %% The time of the last invalidation in the logs that this member has forgotten.
          forgotten :: time(),
          %% The origins whose invalidations reach this member, and the writers whose no longer do.
          reachable = [] :: [id()],
          suspicions = #{} :: #{id() => roost_protocol_suspicion:suspicion()},
          reported = [] :: [{id(), time()}],
          stale_until :: time(),
          %% When the oldest cluster that this member has joined began, on that cluster's clock.
          founded :: integer(),
          phase = running :: roost_protocol_phase:phase(),
          ring :: [id()],
          %% The epoch grows whenever another member may have come to own or hold one of this one's
          %% keys.
          epoch = 0 :: non_neg_integer(),
          rebalance = none :: #rebalance{} | none,
          %% For each caller that waits for keys, the peers that have yet to answer.
          wants = #{} :: #{token() => [id()]},
          %% The peers that are being sent a copy.
          copies = [] :: [id()],
          %% What this member last told its peers, and the callers on its own node.
          status = none :: roost_protocol:status() | none,
          view = none :: roost_protocol:view() | none,
          is_changed = true :: boolean(),
          %% The peers that may be owed a push.
          due = [] :: [id()] | all,
          effects = [] :: [roost_protocol:effect()]
         }).
