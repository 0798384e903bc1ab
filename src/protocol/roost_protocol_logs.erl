%% @private
%% The logs of all origins: what a member sends of them, and how it applies them.
%%
%% An origin's `shared' log is for every member. It goes to each peer, which forwards it to the
%% members that the origin has no link to. Under `partition' an origin also has a `private' log of
%% the keys that it wrote as their owner. Only a member that did not know the origin then can hold
%% those keys. So that log goes to a peer only when they meet, and is forwarded only once closed.
-module(roost_protocol_logs).

-export([write/2, note_writer/2, close/1, note_crash/2, is_open_writer/2, checkpoint/1]).
-export([positions/1, private_position/1, horizon/1, reach_back/2]).
-export([for_peer/3, take_in/2, applied/1, missed_by/2, recent/2]).

-export_type([name/0, positions/0, delta/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, changed/1, setting/2]).
-import(roost_protocol_peer, [has_its_backlog/1, has_our_backlog/1]).

-type name() :: {id(), shared | private}.
-type positions() :: #{name() => roost_protocol_log:position()}.
-type delta() :: [{name(), roost_protocol_log:delta()}].
-type applied() :: #{
                     positions := positions(),
                     horizon := Age :: integer(),
                     suspicions := [id()],
                     may_be_stale := boolean(),
                     heard := [id()],
                     lost := [id()],
                     is_healing := boolean()
                    }.

-define(START, {0, false}).

%% The most logs that are kept of origins that have gone, and that a restart inherits.
-define(MOST_GONE,       128).
-define(MOST_CHECKPOINT, 32).

%% A reader's age is known only to within the delay of a message.
-define(DELAY, 1000).

%% What a closed private log keeps, as a share of a log's bound.
-define(FAREWELL_SHARE, 64).


-spec write([{shared | private, roost_protocol_log:item() | lost}], #member{}) -> #member{}.
write([], Member) ->
    Member;
write(Written, Member) ->
    Shared = append(shared, [ Item || {shared, Item} <- Written ], Member),
    append(private, [ Item || {private, Item} <- Written ], Shared).


append(_Kind, [], Member) ->
    Member;
append(Kind, Items, #member{self = Self, now = Now} = Member) ->
    Name = {Self, Kind},
    Longer = roost_protocol_log:append(Items, Now, log(Name, Member)),
    Trimmed = roost_protocol_log:trim(setting(log_bytes, Member), needed(Name, Member), Longer),
    put_log(Name, Trimmed, Member#member{due = all}).


%% The position of the slowest peer that still answers.
needed({_Self, Kind} = Name, #member{peers = Peers}) ->
    Readers = [ maps:get(Name, Has, ?START)
                || #peer{has = Has} = Peer <- maps:values(Peers),
                   Standing <- [roost_protocol_peer:standing(Peer)],
                   Standing =:= joining orelse Standing =:= ready andalso Kind =:= shared ],
    lists:min([{1 bsl 58, true} | Readers]).


log(Name, #member{logs = Logs}) ->
    maps:get(Name, Logs, roost_protocol_log:new()).


put_log(Name, Log, #member{logs = Logs} = Member) when is_map_key(Name, Logs) ->
    Member#member{logs = Logs#{Name := Log}};
put_log(Name, Log, #member{logs = Logs} = Member) ->
    forget_oldest(unfollow(Member#member{logs = Logs#{Name => Log}})).


unfollow(#member{peers = Peers} = Member) ->
    Unfollow = fun(_Id, Peer) -> Peer#peer{follows = unknown} end,
    Member#member{peers = maps:map(Unfollow, Peers), due = all}.


forget_oldest(#member{logs = Logs, reachable = Reachable, forgotten = Forgotten} = Member) ->
    Linked = maps:keys(Member#member.peers),
    Present = maps:from_keys([Member#member.self | Reachable ++ Linked], []),
    Gone = [ {roost_protocol_log:last_at(Log), Name}
             || {{Id, _Kind} = Name, Log} <- maps:to_list(Logs), not is_map_key(Id, Present) ],
    case length(Gone) > ?MOST_GONE of
        true ->
            {At, Oldest} = lists:min(Gone),
            Rest = maps:remove(Oldest, Logs),
            Member#member{logs = Rest, forgotten = max(Forgotten, At + ?DELAY)};
        false ->
            Member
    end.


%% An origin has a log from its first write, even if that never arrives.
-spec note_writer(id(), #member{}) -> #member{}.
note_writer(Id, Member) ->
    put_log({Id, shared}, log({Id, shared}, Member), Member).


-spec is_open_writer(id(), #member{}) -> boolean().
is_open_writer(Id, #member{logs = Logs}) ->
    case Logs of
        #{{Id, shared} := Log} -> not is_closed(Log);
        #{} -> false
    end.


is_closed(Log) -> element(2, roost_protocol_log:position(Log)).


-spec close(#member{}) -> #member{}.
close(#member{self = Self, logs = Logs} = Member) ->
    Farewell = setting(log_bytes, Member) div ?FAREWELL_SHARE,
    Close = fun({Id, shared}, Log) when Id =:= Self ->
                    roost_protocol_log:close(Log);
               ({Id, private}, Log) when Id =:= Self ->
                    roost_protocol_log:close(roost_protocol_log:cut(Farewell, Log));
               (_Other, Log) ->
                    Log
            end,
    unfollow(Member#member{logs = maps:map(Close, Logs)}).


%% Closes the logs of a peer that ended without doing so. What they lack is lost for good.
-spec note_crash([name()], #member{}) -> #member{}.
note_crash(Names, #member{now = Now} = Member) ->
    Lose = fun(Name, Acc) -> put_log(Name, roost_protocol_log:lost(Now), Acc) end,
    Open = [ Name || Name <- Names, not is_closed(log(Name, Member)) ],
    unfollow(lists:foldl(Lose, Member, Open)).


%% The ends of this node's logs, for the next start of the cache to tell those that lack them.
-spec checkpoint(#member{}) -> [{name(), roost_protocol_log:log()}].
checkpoint(#member{self = Self, logs = Logs} = Member) ->
    NameOf = setting(name_of, Member),
    Own = [ {-roost_protocol_log:last_at(Log), Name, roost_protocol_log:cut(0, Log)}
            || {{Id, _Kind} = Name, Log} <- maps:to_list(Logs),
               NameOf(Id) =:= NameOf(Self),
               is_closed(Log) ],
    [ {Name, Log} || {_Order, Name, Log} <- lists:sublist(lists:sort(Own), ?MOST_CHECKPOINT) ].


-spec positions(#member{}) -> positions().
positions(#member{logs = Logs}) ->
    maps:map(fun(_Name, Log) -> roost_protocol_log:position(Log) end, Logs).


-spec private_position(#member{}) -> roost_protocol_log:position().
private_position(#member{self = Self} = Member) ->
    roost_protocol_log:position(log({Self, private}, Member)).


%% The *horizon* is the time before which invalidations are of no use to this member.
-spec horizon(#member{}) -> time().
horizon(#member{since = Since, forgotten = Forgotten}) -> max(Since, Forgotten).


%% Moves the horizon back, for entries that were read from the source as early as that time.
-spec reach_back(time(), #member{}) -> #member{}.
reach_back(Time, #member{since = Since} = Member) when Time - ?DELAY div 2 < Since ->
    changed(Member#member{since = Time - ?DELAY});
reach_back(_Time, Member) ->
    Member.


%% The next delta for a peer, and whether that is all. `Forced' are origins to send in any case.
-spec for_peer(#peer{}, Forced :: [id()], #member{}) -> {delta(), boolean(), #peer{}}.
for_peer(#peer{follows = unknown} = Peer, Forced, Member) ->
    for_peer(Peer#peer{follows = followed(Peer, Member)}, Forced, Member);
for_peer(#peer{follows = Follows, has = Has} = Peer, Forced, #member{logs = Logs} = Member) ->
    Names = lists:usort([ {Id, shared} || Id <- Forced ] ++ private(Peer, Member) ++ Follows),
    Behind = [ {Name, From, Log}
               || Name <- Names,
                  #{Name := Log} <- [Logs],
                  From <- [maps:get(Name, Has, ?START)],
                  From < roost_protocol_log:position(Log) ],
    {Delta, IsAll} = read(Behind, Peer, Member),
    {Delta, IsAll, Peer}.


followed(#peer{status = #{links := Links, self := Its}, has = Has}, Member) ->
    #member{self = Self, logs = Logs} = Member,
    Direct = maps:from_keys([Its | Links], []),
    [ Name
      || {{Id, Kind} = Name, Log} <- maps:to_list(Logs),
         Id =:= Self orelse not is_map_key(Id, Direct),
         Kind =:= shared orelse is_closed(Log),
         not is_closed(Log) orelse maps:get(Name, Has, ?START) < roost_protocol_log:position(Log) ].


private(Peer, #member{self = Self}) ->
    [ {Self, private} || not has_our_backlog(Peer) ].


%% It stops at the first log that has more, so that a push stays small.
read([], _Peer, _Member) ->
    {[], true};
read([{Name, From, Log} | Others], Peer, Member) ->
    Part = part(Name, From, Log, Peer, Member),
    case map_get(to, Part) =:= roost_protocol_log:position(Log) of
        true ->
            {More, IsAll} = read(Others, Peer, Member),
            {[{Name, Part} | More], IsAll};
        false ->
            {[{Name, Part}], false}
    end.


%% A closed private log is sent whole, so that the peer can forward it. The peer need not apply the
%% part that it knows.
part({_Id, Kind}, From, Log, #peer{status = #{horizon := Horizon}}, #member{now = Now}) ->
    case Kind =:= private andalso is_closed(Log) of
        true -> (roost_protocol_log:read_all(Now, Log))#{known => From};
        false -> roost_protocol_log:read(From, Horizon - ?DELAY, Now, Log)
    end.


-spec take_in(delta(), #member{}) -> #member{}.
take_in(Delta, Member) ->
    lists:foldl(fun take_in_part/2, Member, Delta).


take_in_part({{Id, _Kind} = Name, Part}, #member{now = Now, logs = Logs} = Member) ->
    Since = case is_map_key(Name, Logs) of
                true -> Member#member.since;
                false -> horizon(Member)
            end,
    {New, Log} = roost_protocol_log:add(Part, Since, Now, log(Name, Member)),
    Missed = case New of
                 [] -> [];
                 _ -> unknown(New, Name, Part, Since, Member)
             end,
    keep(Name, Log, apply_missed(Id, Missed, Member)).


%% A member ignores what a peer wrote privately while the peer was in its ring.
unknown(_New, {Id, private}, _Part, _Since, #member{peers = Peers})
  when (map_get(Id, Peers))#peer.state =/= connecting,
       (map_get(Id, Peers))#peer.state =/= receiving;
       (map_get(Id, Peers))#peer.was_unmet ->
    [];
unknown(_New, {Id, private}, #{known := Known} = Part, Since, #member{now = Now} = Member) ->
    Apart = [ At - ?DELAY
              || {Of, At} <- Member#member.parted,
                 Of =:= Id,
                 not lists:member(Id, Member#member.refilled) ],
    Log = roost_protocol_log:at(Known),
    element(1, roost_protocol_log:add(Part, lists:max([Since | Apart]), Now, Log));
unknown(New, _Name, _Part, _Since, _Member) ->
    New.


apply_missed(Id, {lost, Items}, Member) ->
    apply_missed(Id, Items, roost_protocol_gap:declare(Id, overflow, Member));
apply_missed(_Id, [], Member) ->
    Member;
apply_missed(_Id, Items, Member) ->
    emit({remove, Items}, Member).


%% The other origins' logs share one bound. An open private log is not passed on.
keep({_Id, Kind} = Name, Log, #member{logs = Logs} = Member) ->
    Share = setting(log_bytes, Member) div max(1, map_size(Logs)),
    Trimmed = roost_protocol_log:trim(Share, {1 bsl 58, true}, Log),
    case {Kind, is_closed(Log)} of
        {_, true} -> changed(unfollow(put_log(Name, Trimmed, share_out(Share, Member))));
        {shared, false} -> pass_on(Name, put_log(Name, Trimmed, Member));
        {private, false} -> note_private(element(1, Name), Member)
    end.


note_private(Id, #member{peers = Peers} = Member) ->
    case Peers of
        #{Id := Peer} -> Member#member{peers = Peers#{Id := Peer#peer{had_private_writes = true}}};
        #{} -> Member
    end.


%% A closed log never grows, so without this trim it would keep its earlier share of the bound.
share_out(Share, #member{self = Self, logs = Logs} = Member) ->
    Cut = fun({Id, _Kind}, Log) when Id =:= Self -> Log;
             (_Name, Log) -> roost_protocol_log:trim(Share, {1 bsl 58, true}, Log)
          end,
    Member#member{logs = maps:map(Cut, Logs)}.


pass_on(_Name, #member{due = all} = Member) ->
    Member;
pass_on(Name, #member{peers = Peers, due = Due} = Member) ->
    Followers = [ Id
                  || {Id, #peer{follows = Follows}} <- maps:to_list(Peers),
                     Follows =:= unknown orelse lists:member(Name, Follows) ],
    Member#member{due = Followers ++ Due}.


%% The positions that are sent with entries, so that their receiver can tell what they have missed.
-spec applied(#member{}) -> applied().
applied(#member{now = Now, peers = Peers, self = Self} = Member) ->
    #{
      positions => positions(Member),
      horizon => Now - horizon(Member),
      suspicions => maps:keys(Member#member.suspicions),
      may_be_stale => roost_protocol_gap:may_be_stale(Member),
      heard => [Self | maps:keys(Member#member.unmet)] ++
      [ Id
        || {Id, Peer} <- maps:to_list(Peers),
           has_its_backlog(Peer) orelse Peer#peer.was_unmet ],
      lost => [ Id || {Id, _At, _Had} <- Member#member.lost ],
      is_healing => Member#member.is_healing
     }.


%% The invalidations that this member has applied, and the sender of some entries had not. A sender
%% with an open gap may have missed any.
-spec missed_by(applied(), #member{}) -> [roost_protocol_log:item()].
missed_by(#{positions := Positions, horizon := Age, heard := Heard} = Applied, Member) ->
    #member{now = Now, logs = Logs} = Member,
    [ all || setting(mode, Member) =:= partition, may_lack_private(Applied, Member) ] ++
    [ all || map_get(may_be_stale, Applied) ] ++
    [ all || Id <- map_get(suspicions, Applied), is_past_suspicion(Id, Member) ] ++
    [ Item
      || {{Id, Kind} = Name, Log} <- maps:to_list(Logs),
         Kind =:= shared orelse not lists:member(Id, Heard),
         From <- [maps:get(Name, Positions, ?START)],
         Item <- roost_protocol_log:items_after(From, Now - Age - ?DELAY, Log) ].


%% No member keeps another's open private log, so it can't say which keys the sender has missed.
%% Around a split, a member may have owned and written any key.
may_lack_private(#{heard := Heard, positions := Positions, lost := Lost} = Applied, Member) ->
    IsMissed = fun({Id, #peer{had_private_writes = HadWrites}}) ->
                       lists:member(Id, Lost) orelse
                       HadWrites andalso not is_map_key({Id, private}, Positions)
               end,
    Unheard = maps:to_list(maps:without(Heard, Member#member.peers)),
    map_get(is_healing, Applied) orelse Member#member.is_healing orelse
    lists:any(IsMissed, Unheard).


%% The sender has yet to expire its entries for a writer that this member no longer suspects.
is_past_suspicion(Id, #member{reachable = Reachable, suspicions = Suspicions} = Member) ->
    is_open_writer(Id, Member) andalso not lists:member(Id, Reachable ++ maps:keys(Suspicions)).


%% The items that this member still has from that time on.
-spec recent(time(), #member{}) -> [{id(), [roost_protocol_log:item()]}].
recent(Since, #member{logs = Logs}) ->
    [ {Id, roost_protocol_log:items_since(Since, Log)}
      || {{Id, _Kind}, Log} <- maps:to_list(Logs) ].
