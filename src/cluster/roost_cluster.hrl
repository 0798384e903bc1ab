%% The protocol's version. Nodes of different versions ignore each other. Raise it with any change
%% to what nodes send each other.
-define(PROTOCOL, 4).

%% The `pg' scope. A relay joins the group `{Name, Mode, Protocol}'.
-define(SCOPE, roost_cluster_scope).

%% Clients join a group that has this in place of the protocol's version.
-define(CLIENTS, {client, ?PROTOCOL}).

%% The supervisor of the guards, each of which is above one relay.
-define(RELAYS, roost_cluster_relays).

%% What a relay tells the callers on its node about one cache. roost_protocol:view() explains the
%% fields that it shares.
-record(view, {
          id :: roost_nif:cache_id(),
          name :: atom(),
          mode :: roost_cluster:mode(),
          %% The entries on this node.
          store :: roost_store:store(),
          %% Whether the cache has a `refresh_after' of its own.
          refreshes = false :: boolean(),
          %% Only where entries cross nodes. roost_partition_check explains both.
          version = none :: roost_origin:version() | none,
          holds_foreign = atomics:new(1, []) :: atomics:atomics_ref(),
          relay :: pid(),
          %% A client has no outbox.
          outbox = none :: roost_cluster_outbox:outbox() | none,
          %% A disabled cache is a client that only sends removals.
          is_enabled = true :: boolean(),
          %% There is a barrier only with `handoff'.
          barrier = none :: roost_cluster_barrier:barrier() | none,
          peers = #{} :: #{node() => {pid(), roost_protocol:standing()}},
          heartbeats = #{} :: #{node() => roost_cluster_heartbeat:heartbeat()},
          unmet = [] :: [pid()],
          clients = [] :: [node()],
          ring = [] :: roost_ring:ring(pid()),
          in_transit = [] :: [{roost_ring:ring(pid()), [pid()]}],
          is_joining = false :: boolean(),
          is_moving = false :: boolean(),
          is_majority = false :: boolean(),
          epoch = none :: {Relay :: pid(), non_neg_integer()} | none
         }).
