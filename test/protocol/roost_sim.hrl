%% The world of the simulator. A member's id is `{Name, Start}'.

%% The source's version of its key, or under `partition' a count.
-record(entry, {value :: integer(), deadline = infinity :: integer() | infinity}).

-record(node, {
          member :: roost_protocol:member(),
          view :: roost_protocol:view() | undefined,
          store = #{} :: #{term() => #entry{}},
          hidden = #{} :: #{term() => #entry{}},
          outbox = [] :: list(),
          has_written = false :: boolean(),
          is_frozen = false :: boolean(),
          phase = starting :: starting | running | leaving | {closing, Unconfirmed :: list()},
          %% What it does next besides reading messages: steps of walks, and ticks with their time.
          tasks = [] :: list(),
          %% The walks that wait for a frozen member.
          parked = [] :: list(),
          walk = 0 :: non_neg_integer(),
          ticks = [] :: [integer()],
          %% The peers that it watches, and those of them whose loss it has yet to notice.
          links = [] :: list(),
          downs = [] :: list(),
          gaps = 0 :: non_neg_integer(),
          started_at :: integer()
         }).

-record(world, {
          config :: map(),
          %% Changes each effect into a list of them, to break the protocol on purpose.
          tamper :: fun((From :: term(), roost_protocol:effect()) -> list()),
          now = 0 :: integer(),
          random :: rand:state(),
          nodes = #{} :: #{term() => #node{}},
          %% The messages on their way from one member to another, oldest first.
          wires = #{} :: #{{term(), term()} => [term(), ...]},
          %% Pairs of names, in order, with no connection.
          cuts = #{} :: #{{term(), term()} => []},
          legacies = #{} :: map(),
          starts = 0 :: non_neg_integer(),
          %% For each key, the source's version, and that below which nothing may be served.
          source = #{} :: #{term() => integer()},
          floors = #{} :: #{term() => #{term() => integer()}},
          %% Of each invalidation's item: who made it when, and for which version.
          writes = #{} :: #{binary() => {term(), integer(), term(), integer()}},
          %% The items that each member has applied, or made itself.
          applied = #{} :: #{term() => #{binary() => []}},
          %% Set by a fault that may cost entries, or lose an invalidation for good.
          is_troubled = false :: boolean(),
          %% Set by a freeze, after which a message makes an invalidation look much newer.
          has_delayed = false :: boolean(),
          %% For each key, the last version whose invalidation is outside the promises.
          excused = #{} :: #{term() => integer()},
          sent = #{} :: #{term() => {Messages :: integer(), Bytes :: integer()}}
         }).
