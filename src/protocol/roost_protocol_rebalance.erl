%% @private
%% Under `partition', a member *rebalances* when its ring changes. It then holds *strays*: entries
%% of keys that are no longer its own.
%%
%% A stray stays valid while its new owner asks for it before each use of the key. Where that is not
%% sure, the stray is *tainted*: it is dropped by the walk, or before the key is next used here.
-module(roost_protocol_rebalance).

-export([review/2, taint/2, clean/2, received/2, walked/2, finish/1]).
-export([strays/1, is_acknowledged/1, in_transit/1, sources/1]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, changed/1, next_number/1, setting/2]).
-import(roost_protocol_member, [statuses/1, placement/2]).


%% Adopts the ring that follows from the peers' statuses. `Refused' get none of the present strays.
-spec review(Refused :: [id()], #member{}) -> #member{}.
review(_Refused, #member{config = #{mode := invalidate}} = Member) ->
    Member;
review(Refused, #member{self = Self, ring = Old, rebalance = Rebalance} = Member) ->
    case ring(Member) of
        Old ->
            Member;
        New when Rebalance =:= none ->
            Later = changed(Member#member{ring = New}),
            case New -- Old =/= [] orelse lists:member(Self, Old -- New) of
                true -> restart(Refused, Later#member{rebalance = #rebalance{rings = [Old]}});
                false -> Later
            end;
        New ->
            restart(Refused, changed(Member#member{ring = New}))
    end.


%% The last member keeps its keys to the end.
ring(#member{self = Self, phase = Phase} = Member) ->
    Met = [ Id || {Id, #{is_leaving := false}} <- statuses(Member) ],
    Unmet = maps:keys(Member#member.unmet) -- [ Id || {Id, _Status} <- statuses(Member) ],
    Staying = Met ++ Unmet,
    case roost_protocol_phase:is_leaving(Phase) of
        true when Staying =/= [] -> lists:sort(Staying);
        _ -> lists:sort([Self | Staying])
    end.


restart(Refused, #member{ring = Ring, rebalance = #rebalance{rings = Rings} = Old} = Member) ->
    Later = Member#member{rebalance = Old#rebalance{rings = [Ring | lists:delete(Ring, Rings)]}},
    walk(add_taint(Refused, Later)).


%% Taints the keys of members that may have used them without asking for them.
-spec taint([id()], #member{}) -> #member{}.
taint(_Owners, #member{rebalance = none} = Member) ->
    Member;
taint(Owners, Member) ->
    changed(add_taint(Owners, Member)).


add_taint(Owners, #member{ring = Ring, rebalance = #rebalance{taints = Taints} = Old} = Member) ->
    case [ Id || Id <- Ring, lists:member(Id, Owners) ] of
        [] -> Member;
        InRing -> Member#member{rebalance = Old#rebalance{taints = [{Ring, InRing} | Taints]}}
    end.


%% A member that is about to end drops its entries all at once.
walk(#member{phase = closing} = Member) ->
    Member;
walk(#member{ring = Ring, rebalance = Rebalance} = Member) ->
    {Number, Counted} = next_number(Member),
    Plan = #{ring => placement(Ring, Member), taints => taints(Member)},
    emit({walk, Number, Plan}, Counted#member{rebalance = Rebalance#rebalance{walk = Number}}).


taints(#member{rebalance = none}) ->
    [];
taints(#member{rebalance = #rebalance{taints = Taints}} = Member) ->
    [ {placement(Ring, Member), Owners} || {Ring, Owners} <- Taints ].


%% Drops the entries of those keys that are tainted, and gives the other keys.
-spec clean([roost:key()], #member{}) -> {[roost:key()], #member{}}.
clean(Keys, #member{rebalance = #rebalance{taints = [_ | _], cleaned = Cleaned}} = Member) ->
    Taints = taints(Member),
    IsTainted = fun(Key) ->
                        Newer = length(Taints) - maps:get(Key, Cleaned, 0),
                        roost_ring:is_any_owner(Key, lists:sublist(Taints, Newer))
                end,
    case lists:partition(IsTainted, Keys) of
        {[], _All} -> {Keys, Member};
        {Tainted, Others} -> {Others, emit({drop, Tainted}, Member)}
    end;
clean(Keys, Member) ->
    {Keys, Member}.


%% Marks keys that have arrived or been dropped as clean. Those that this member no longer owns must
%% be walked again.
-spec received([roost:key()], #member{}) -> #member{}.
received(_Keys, #member{rebalance = none} = Member) ->
    Member;
received(Keys, #member{self = Self, ring = Ring, rebalance = Rebalance} = Member) ->
    #rebalance{taints = Taints, cleaned = Cleaned} = Rebalance,
    Fresh = maps:from_keys([ Key || Taints =/= [], Key <- Keys ], length(Taints)),
    Later = Member#member{rebalance = Rebalance#rebalance{cleaned = maps:merge(Cleaned, Fresh)}},
    Placement = placement(Ring, Member),
    case lists:all(fun(Key) -> roost_ring:owner(Key, Placement) =:= Self end, Keys) of
        true -> Later;
        false -> changed(restart([], Later))
    end.


-spec walked(pos_integer(), #member{}) -> #member{}.
walked(Number, #member{rebalance = #rebalance{walk = Number} = Rebalance} = Member) ->
    changed(Member#member{rebalance = Rebalance#rebalance{walk = done}});
walked(_Earlier, Member) ->
    Member.


%% Ends the rebalance if no stray is left, and none can still arrive.
-spec finish(#member{}) -> #member{}.
finish(#member{rebalance = #rebalance{walk = done}} = Member) ->
    case is_acknowledged(Member) of
        true -> Member#member{rebalance = none};
        false -> Member
    end;
finish(Member) ->
    Member.


%% Whether no entry can be on its way here under an earlier ring.
-spec is_acknowledged(#member{}) -> boolean().
is_acknowledged(#member{ring = Ring, peers = Peers} = Member) ->
    IsAware = fun({Id, _Rings}) -> (map_get(Id, Peers))#peer.acked_ring =:= Ring end,
    lists:all(IsAware, sources(Member)).


%% The rings by which others can tell whether to ask this member for a key.
-spec strays(#member{}) -> [[id()]].
strays(#member{rebalance = #rebalance{rings = Rings}}) -> Rings;
strays(_Member) -> [].


%% The peers that may hold entries of this member's keys, each with its test of a key.
-spec sources(#member{}) -> [{id(), [{roost_ring:ring(id()), [id()]}]}].
sources(Member) ->
    [ {Id, [ {placement(Ring, Member), [Id]} || Ring <- Rings ]}
      || setting(mode, Member) =:= partition,
         {Id, Status} <- statuses(Member),
         [_ | _] = Rings <- [rings_of(Id, Status, Member)] ].


%% A peer that is still meeting this member may be about to find that it has strays.
rings_of(Id, #{strays := Strays, ring := Ring, founded := Founded}, Member) ->
    #member{peers = #{Id := Peer}, founded = Own} = Member,
    case roost_protocol_peer:has_its_backlog(Peer) orelse Founded > Own orelse
         roost_protocol_peer:is_lost(Id, Member) of
        true -> Strays;
        false -> [Ring | Strays]
    end.


%% The test of the keys that have to be asked for before they are used.
-spec in_transit(#member{}) -> [{roost_ring:ring(id()), [id()]}].
in_transit(Member) ->
    taints(Member) ++ roost_protocol_unmet:in_transit(Member) ++
    lists:append([ Test || {_Id, Test} <- sources(Member) ]).
