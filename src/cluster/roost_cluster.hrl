%% Every message between nodes carries this. Raise it when one changes its form or its meaning,
%% or when keys are placed differently.
-define(PROTOCOL, 2).

%% The `pg' scope. A relay joins the group `{Name, Mode, Protocol}', in every version.
-define(SCOPE, roost_cluster_scope).

%% The supervisor of the relays.
-define(RELAYS, roost_cluster_relays).

%% The persistent term of roost_cluster_relay_client:note_written/1.
-define(WRITTEN(Name), {roost_cluster_relay, Name}).

%% What a relay tells the callers on its node about one cache.
-record(view, {
          id :: roost_nif:cache_id(),
          name :: atom(),
          mode :: roost_cluster:mode(),
          %% The entries on this node.
          store :: roost_store:store(),
          %% Whether the cache has a `refresh_after' of its own.
          refreshes :: boolean(),
          relay :: pid(),
          outbox :: roost_cluster_outbox:outbox(),
          peers = #{} :: #{node() => {pid(), roost_cluster_peer:status()}},
          pulses = #{} :: #{node() => roost_cluster_pulse:pulse()},
          %% Whether this node is with more others than it has lately lost.
          is_majority = false :: boolean(),
          %% This node's name in the ring. It may have been started or renamed since.
          self = node() :: node(),
          %% The nodes that own keys, each with the hash of its name.
          ring = [] :: [{node(), non_neg_integer()}],
          %% Changes whenever this node may have lost keys to another.
          epoch = make_ref() :: reference()
         }).
