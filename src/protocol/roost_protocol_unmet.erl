%% @private
%% An *unmet* member is one that was frozen when this member joined, and that it knows of only from
%% its peers. It keeps its place in the ring, so that the rings agree and its keys are out of reach.
-module(roost_protocol_unmet).

-export([stalled/1, review/1, in_transit/1]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, setting/2, statuses/1, is_linked/2, placement/2]).

%% How long a member that has woken gets to connect to this one.
-define(TIMEOUT, 15000).


%% The stalled peers, each with the rings in which it may hold keys. One may have taken on any
%% ring of this member's since it last sent its status.
-spec stalled(#member{}) -> #{id() => [[id()]]}.
stalled(#member{peers = Peers} = Member) ->
    Own = roost_protocol_rebalance:strays(Member),
    maps:from_list([ {Id, lists:usort([Ring | Strays ++ Own])}
                     || {Id, #peer{state = stalled, status = Status}} <- maps:to_list(Peers),
                        #{is_leaving := false, ring := Ring, strays := Strays} <- [Status] ]).


%% An unmet member may have written any key that this one held before it joined.
-spec review(#member{}) -> #member{}.
review(#member{unmet = Before, phase = {meeting, _Until}} = Member) ->
    Later = update(merge(Before, reported(Member)), Member),
    IsFirst = map_size(Before) =:= 0 andalso map_size(Later#member.unmet) > 0,
    case IsFirst andalso setting(mode, Member) =:= partition of
        true -> emit({remove, [all]}, Later);
        false -> Later
    end;
review(#member{unmet = None} = Member) when map_size(None) =:= 0 ->
    Member;
review(#member{unmet = Before} = Member) ->
    update(Before, Member).


reported(Member) ->
    Reports = [ maps:map(fun(_Id, Rings) -> {Rings, infinity} end, Stalled)
                || {_Peer, #{stalled := Stalled}} <- statuses(Member) ],
    lists:foldl(fun merge/2, #{}, Reports).


merge(Earlier, Later) ->
    Join = fun(_Id, {Rings, _Was}, {More, Until}) -> {lists:umerge(Rings, More), Until} end,
    maps:merge_with(Join, Earlier, Later).


update(Candidates, #member{self = Self, now = Now} = Member) ->
    Reported = reported(Member),
    Time = fun(Id, {Rings, _Until}) when is_map_key(Id, Reported) -> {Rings, infinity};
              (_Id, {Rings, Until}) -> {Rings, min(Until, Now + ?TIMEOUT)}
           end,
    Met = [Self | [ Id || {Id, _Status} <- statuses(Member) ]],
    Timed = maps:map(Time, maps:without(Met, Candidates)),
    Unmet = maps:filter(fun(Id, {_Rings, Until}) -> is_awaited(Id, Until, Member) end, Timed),
    Ticks = [ {tick_at, Until} || {_Rings, Until} <- maps:values(Unmet), Until =:= Now + ?TIMEOUT ],
    lists:foldl(fun(Tick, Acc) -> emit(Tick, Acc) end, Member#member{unmet = Unmet}, Ticks).


is_awaited(Id, Until, #member{now = Now} = Member) ->
    IsKnown = lists:any(fun({_Peer, #{links := Links}}) -> lists:member(Id, Links) end,
                        statuses(Member)),
    not roost_protocol_peer:is_lost(Id, Member) andalso
    (is_linked(Id, Member) orelse IsKnown andalso Now < Until).


%% The test of the keys that an unmet member may hold.
-spec in_transit(#member{}) -> [{roost_ring:ring(id()), [id()]}].
in_transit(#member{config = #{mode := Mode}, unmet = Unmet} = Member) ->
    [ {placement(Ring, Member), [Id]}
      || Mode =:= partition, {Id, {Rings, _Until}} <- maps:to_list(Unmet), Ring <- Rings ].
