%% The five promises of docs/clusters.md, as checks of the simulator's world. A broken one throws.
-module(roost_sim_promises).

-export([synced/3, applied/3, served/3, counted/3, always/1, once_quiet/1, in_the_end/1]).
-export([excuse_if/2]).

-include("roost_sim.hrl").

-import(roost_sim_world, [node/2, lookup/3, owner/3]).


%% 1. Once `sync' gives `ok', no connected node serves the old value.
synced(Id, Versions, #world{floors = Floors} = World) ->
    Raise = fun({Key, Version}, Acc) -> Acc#{Key => max(Version, maps:get(Key, Acc, 0))} end,
    Raised = lists:foldl(Raise, maps:get(Id, Floors, #{}), Versions),
    always(World#world{floors = Floors#{Id => Raised}}).


always(#world{floors = Floors, nodes = Nodes} = World) ->
    [ break({served_after_sync, Id, Key})
      || {Id, OfNode} <- maps:to_list(Floors),
         is_map_key(Id, Nodes),
         {Key, Floor} <- maps:to_list(OfNode),
         {ok, #entry{value = Version}} <- [lookup(Id, Key, World)],
         Version < Floor ],
    World.


%% 5. An invalidation does not remove what was loaded long after it.
applied(Id, Item, #world{writes = Writes, applied = Applied} = World) ->
    {_Writer, At, Key, _Version} = map_get(Item, Writes),
    #node{started_at = StartedAt} = node(Id, World),
    IsLoadedLater = At + 20000 < StartedAt andalso lookup(Id, Key, World) =/= error,
    IsExcused = is_copier(Id, World) orelse World#world.has_delayed,
    IsLoadedLater andalso not IsExcused andalso break({old_invalidation, Id, Key}),
    World#world{applied = Applied#{Id => (maps:get(Id, Applied, #{}))#{Item => []}}}.


%% Under `partition', no read is stale while the members agree.
served(Id, Key, #world{config = #{mode := partition}, is_troubled = false} = World) ->
    is_fresh(Id, Key, World) orelse break({stale_read, Id, Key}),
    World;
served(_Id, _Key, World) ->
    World.


is_fresh(Id, Key, #world{source = Source} = World) ->
    case lookup(Id, Key, World) of
        {ok, #entry{value = Value}} -> Value =:= maps:get(Key, Source, 0);
        error -> true
    end.


%% 3. No entry is lost as members come, go in order or freeze. With another fault, an entry may be
%% lost but is never wrong, except just after a member wakes that a newcomer has not met.
counted(Id, Key, #world{source = Source, is_troubled = IsTroubled, config = Config} = World) ->
    Expected = maps:get(Key, Source, 0),
    case lookup(Id, Key, World) of
        {ok, #entry{value = Expected}} -> Expected;
        {ok, #entry{value = Old}} when World#world.has_delayed, IsTroubled -> Old;
        {ok, _Other} -> break({wrong_count, Id, Key});
        error when Expected =:= 0; IsTroubled; not map_get(loses_nothing, Config) -> 0;
        error -> break({lost_count, Id, Key})
    end.


%% For a world in which all are connected and nothing is on its way.
once_quiet(#world{nodes = Nodes} = World) ->
    [ break({not_agreed, Id})
      || {Id, #node{view = #{peers := Peers, in_transit := InTransit}}} <- maps:to_list(Nodes),
         Peers =/= maps:from_keys(maps:keys(Nodes) -- [Id], ready) orelse InTransit =/= [] ],
    reached_all(World),
    World#world.is_troubled orelse cost_nothing(World),
    World.


%% 2. An invalidation that reached any surviving member reaches all of them, unless they have
%% counted a gap. 4. So what is stale has been counted.
reached_all(#world{nodes = Nodes, applied = Applied, writes = Writes} = World) ->
    Reached = lists:usort([ Item
                            || Id <- maps:keys(Nodes),
                               Item <- maps:keys(maps:get(Id, Applied, #{})) ]),
    [ break({not_passed_on, Id, Key})
      || map_get(mode, World#world.config) =:= invalidate,
         Item <- Reached,
         {_Writer, _At, Key, Version} <- [map_get(Item, Writes)],
         {Id, #node{gaps = Gaps}} <- maps:to_list(Nodes),
         {ok, #entry{value = Held, deadline = Deadline}} <- [lookup(Id, Key, World)],
         Held < Version,
         Deadline =:= infinity orelse Gaps =:= 0 andalso not is_copier(Id, World) ].


is_copier({_Name, Start}, #world{config = #{handoff := Handoff}}) -> Handoff(Start).


%% 3. A node that stops in order loses no invalidation, and costs the others no load.
cost_nothing(#world{nodes = Nodes, source = Source, config = Config} = World) ->
    [ break({needless_gap, Id}) || {Id, #node{gaps = Gaps}} <- maps:to_list(Nodes), Gaps > 0 ],
    all_fresh(World),
    Any = hd(maps:keys(Nodes)),
    [ counted(owner(Any, Key, World), Key, World)
      || map_get(loses_nothing, Config), {count, _} = Key <- maps:keys(Source) ].


%% 4. No value is stale for longer than the stated time, even one loaded just after a gap.
in_the_end(World) ->
    all_fresh(World),
    World.


all_fresh(#world{nodes = Nodes} = World) ->
    [ break({stale, Id, Key})
      || {Id, #node{store = Store}} <- maps:to_list(Nodes),
         Key <- maps:keys(Store),
         not is_fresh(Id, Key, World),
         maps:get(Key, World#world.excused, 0) =< (map_get(Key, Store))#entry.value ].


%% The limits of the fourth promise: a member may end during a split, or before it has announced its
%% first write, and take along what nobody else knows to suspicion.
excuse_if(true, #world{source = Source} = World) -> World#world{excused = Source};
excuse_if(false, World) -> World.


break(Why) -> throw({broken, Why}).
