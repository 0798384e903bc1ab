%% @private
%% The cluster protocol, as a pure state machine: an event goes in, and effects come out, to be
%% carried out in order. roost_cluster_relay runs one for each clustered cache, and a simulator runs
%% many. `docs/protocol.md' explains it.
%%
%% After each event and its effects, the runner gives a `written' event, even if nothing was
%% written. Only that event sends pushes, so a push always includes the writes that were made under
%% an earlier view.
-module(roost_protocol).

-export([new/3, step/3, checkpoint/1, recent/2]).

-export_type([member/0, member_id/0, config/0, event/0, effect/0]).
-export_type([message/0, status/0, standing/0, view/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, reply/3, changed/1, next_number/1, setting/2]).
-import(roost_protocol_member, [peer/2, put_peer/3, statuses/1, is_linked/2, placement/2]).
-import(roost_protocol_peer, [has_its_backlog/1, has_our_backlog/1, is_lost/2]).

-type member() :: #member{}.

%% One start of a cache on one node, which is the *origin* of its own invalidations.
-type member_id() :: term().

-type config() :: #{
                    self := id(),
                    name_of := fun((id()) -> node()),
                    mode := invalidate | partition,
                    %% Only under `invalidate' can it be false.
                    handoff := boolean(),
                    version := term(),
                    max_stale := non_neg_integer(),
                    bounds := map(),
                    log_bytes := pos_integer(),
                    %% The start time, on a clock that the nodes roughly share. It only decides
                    %% which way entries move.
                    started := integer()
                   }.

-type event() :: {up, id()} |
                 {down, id(), disconnected | ended} |
                 {message, id(), message()} |
                 {writing, id()} |
                 {stall, id()} |
                 {gap, node(), roost_protocol_gap:reason()} |
                 {written, [{shared | private, roost_protocol_log:item() | lost}]} |
                 {holds_since, time()} |
                 {flush, token(), id(), Origin :: id()} |
                 {want, token(), [roost:key()]} |
                 {move, token(), To :: id(), [roost:key()]} |
                 {give_up | copied, To :: id()} |
                 {walked, pos_integer()} |
                 {leave, token()} |
                 close |
                 tick.

-type effect() :: {link | unlink, id()} |
                  {send, id(), message()} |
                  {give, id(), [roost:key()], message()} |
                  {store, message(), Unless :: [roost_protocol_log:item()]} |
                  {remove, [roost_protocol_log:item()]} |
                  {drop, [roost:key()]} |
                  {gap, id() | node(), roost_protocol_gap:reason()} |
                  {expire_within, Millis :: non_neg_integer()} |
                  %% Entries are hidden, and later either shown again or dropped.
                  hide |
                  reveal |
                  discard |
                  {walk, pos_integer(), #{ring := ring(), taints := [{ring(), [id()]}]}} |
                  {copy, To :: id(), Bounds :: map()} |
                  {view, view()} |
                  {reply, token(), term()} |
                  {tick_at, time()}.

-type message() :: #{session := pos_integer(), atom() => term()}.

%% What a member tells its peers whenever it changes.
-type status() :: #{
                    self := id(),
                    links := [id()],
                    horizon := time(),
                    started := integer(),
                    founded := integer(),
                    version := term(),
                    stalled := #{id() => [[id()]]},
                    is_leaving := boolean(),
                    ring := [id()],
                    refilled := [id()],
                    strays := [[id()]],
                    %% Whether it is ready to be handed entries.
                    accepts := boolean()
                   }.

%% A peer is `joining' until each side has applied the other's backlog. It is `stalled' from when it
%% misses its heartbeats until it has caught up again.
-type standing() :: joining | ready | stalled.

%% What the callers on a member's node need to know.
-type view() :: #{
                  peers := #{id() => standing()},
                  unmet := [id()],
                  ring := ring(),
                  epoch := non_neg_integer(),
                  %% The keys whose entries may still be on another member.
                  in_transit := [{ring(), [id()]}],
                  is_joining := boolean(),
                  is_moving := boolean(),
                  is_majority := boolean()
                 }.

-type ring() :: roost_ring:ring(id()).

-define(MOST_LOST, 256).

%% For this long, a lost peer may be on the other side of a split.
-define(SPLIT_MILLIS, 300000).


%% `Checkpoint' is what checkpoint/1 gave at the end of this node's earlier starts.
-spec new(config(), [{roost_protocol_logs:name(), roost_protocol_log:log()}], time()) ->
          member().
new(#{self := Self, started := Started} = Config, Checkpoint, Now) ->
    #member{
      self = Self,
      config = Config,
      now = Now,
      logs = maps:from_list(Checkpoint),
      since = Now,
      forgotten = -1 bsl 58,
      stale_until = Now,
      founded = Started,
      ring = [Self]
     }.


-spec checkpoint(member()) -> [{roost_protocol_logs:name(), roost_protocol_log:log()}].
checkpoint(Member) -> roost_protocol_logs:checkpoint(Member).


-spec recent(time(), member()) -> [{id(), [roost_protocol_log:item()]}].
recent(Since, Member) -> roost_protocol_logs:recent(Since, Member).


-spec step(event(), Now :: time(), member()) -> {member(), [effect()]}.
step(Event, Now, Member) ->
    #member{effects = Effects} = Later = review(handle(Event, Member#member{now = Now})),
    {Later#member{effects = []}, lists:reverse(Effects)}.


handle({written, Written}, Member) ->
    push(review(roost_protocol_logs:write(Written, Member)));
handle({up, Id}, #member{self = Self} = Member) ->
    case Id =:= Self orelse is_linked(Id, Member) of
        true -> Member;
        false -> meet(Id, Member)
    end;
handle({message, Id, Message}, Member) ->
    check_session(Id, Message, handle({up, Id}, Member));
handle({writing, Id}, Member) ->
    roost_protocol_logs:note_writer(Id, Member);
handle({flush, Token, Id, Origin}, Member) ->
    roost_protocol_link:flush(Id, {Token, Origin}, handle({up, Id}, Member));
handle({down, Id, Reason}, #member{peers = Peers} = Member) when is_map_key(Id, Peers) ->
    part(Id, Reason, Member);
handle({stall, Id}, #member{peers = Peers} = Member)
  when (map_get(Id, Peers))#peer.state =:= ready ->
    Stalled = put_peer(Id, roost_protocol_peer:next(silent, peer(Id, Member)), Member),
    changed(roost_protocol_link:flush(Id, ready, Stalled));
handle({gap, Node, Reason}, Member) ->
    roost_protocol_gap:declare(Node, Reason, Member);
handle({holds_since, Time}, Member) ->
    roost_protocol_logs:reach_back(Time, Member);
handle({want, Token, Keys}, Member) ->
    case roost_protocol_phase:is_joining(Member) of
        true -> reply([Token], moved, Member);
        false -> roost_protocol_handoff:want(Token, Keys, Member)
    end;
handle({move, Token, To, Keys}, Member) ->
    roost_protocol_handoff:move(Token, To, Keys, Member);
handle({give_up, To}, Member) ->
    roost_protocol_handoff:give_up(To, Member);
handle({copied, To}, Member) ->
    roost_protocol_handoff:copied(To, Member);
handle({walked, Number}, Member) ->
    roost_protocol_rebalance:walked(Number, Member);
handle({leave, Token}, Member) ->
    roost_protocol_phase:leave(Token, Member);
handle(close, Member) ->
    roost_protocol_link:hurry(review(roost_protocol_phase:close(Member)));
handle(tick, Member) ->
    changed(roost_protocol_suspicion:tick(Member));
handle({down, _Unknown, _Reason}, Member) ->
    Member;
handle({stall, _NotReady}, Member) ->
    Member.


%% A push that needs no message is done at once, and that may make another due.
push(#member{due = Due, peers = Peers} = Member) ->
    Ids = case Due of
              all -> maps:keys(Peers);
              _ -> lists:usort(Due)
          end,
    Pushed = lists:foldl(fun roost_protocol_link:push/2, Member#member{due = all}, Ids),
    case review(Pushed#member{due = []}) of
        #member{due = []} = Done -> Done;
        Reviewed -> push(Reviewed)
    end.


meet(Id, Member) ->
    {Session, Counted} = next_number(Member),
    meet(Id, #peer{session = Session}, Counted).


meet(Id, Peer, #member{self = Self, lost = Lost} = Member) ->
    Has = maps:from_list([ {{Self, private}, Had} || {Of, _At, Had} <- Lost, Of =:= Id ]),
    Known = Peer#peer{has = Has, had_private_writes = Has =/= #{}, flushes = [ready]},
    Linked = emit({link, Id}, put_peer(Id, Known, Member)),
    changed(roost_protocol_link:hello(Id, Linked)).


%% A higher session than before means that the peer has lost this member, and met it again.
check_session(Id, #{session := Its} = Message, Member) ->
    #peer{session = Own, its_session = Known} = Peer = peer(Id, Member),
    if
        Known =:= none ->
            check_session(Id, Message, put_peer(Id, Peer#peer{its_session = Its}, Member));
        Its > Known ->
            Parted = review(part(Id, disconnected, Member)),
            check_session(Id, Message, meet(Id, #peer{session = Own}, Parted));
        Its =:= Known, map_get(your_session, Message) =:= Own ->
            roost_protocol_link:take_in(Id, Message, take_status(Id, Message, Member));
        true ->
            Member
    end.


take_status(Id, #{status := Sent, positions := Positions, suspicions := Ages} = Push, Member) ->
    #member{self = Self, now = Now} = Member,
    #peer{status = Earlier} = Peer = peer(Id, Member),
    Has = still_has(Peer, Sent, Self),
    #{links := Links, ring := Ring, horizon := Age} = Sent,
    Status = Sent#{links := lists:sort(Links), ring := lists:sort(Ring), horizon := Now - Age},
    Further = maps:merge_with(fun(_Name, One, Other) -> max(One, Other) end, Has, Positions),
    Known = Peer#peer{status = Status, has = Further, may_be_stale = map_get(may_be_stale, Push)},
    WasUnmet = Peer#peer.was_unmet orelse is_map_key(Id, Member#member.unmet),
    Updated = put_peer(Id, Known#peer{follows = unknown, was_unmet = WasUnmet}, Member),
    Refused = [ Id || Earlier =:= none, not may_receive(Id, Status, Member) ],
    Met = case Earlier of
              none -> note_meeting(Id, Updated);
              #{} -> Updated
          end,
    Ringed = roost_protocol_rebalance:review(Refused, roost_protocol_phase:met(Status, Met)),
    changed(roost_protocol_suspicion:adopt(maps:remove(Self, Ages), Ringed));
take_status(_Id, _Message, Member) ->
    Member.


note_meeting(Id, #member{epoch = Epoch, is_healing = IsHealing} = Member) ->
    Member#member{epoch = Epoch + 1, is_healing = IsHealing orelse is_lost(Id, Member)}.


%% Entries that the peer was handed while the two were apart may be older than the invalidations
%% that it had applied. So it gets the private log again.
still_has(#peer{status = Earlier, has = Has}, #{refilled := Refilled}, Self) ->
    case Earlier =:= none andalso lists:member(Self, Refilled) of
        true -> maps:remove({Self, private}, Has);
        false -> Has
    end.


%% Entries go from an older cluster to a younger one, and the sides of a split are never merged.
may_receive(Id, #{founded := Its}, #member{founded = Own} = Member) ->
    Own =< Its andalso not is_lost(Id, Member).


part(Id, Reason, #member{peers = Peers} = Member) ->
    {Peer, Others} = maps:take(Id, Peers),
    Without = emit({unlink, Id}, Member#member{peers = Others, due = all}),
    Answered = roost_protocol_handoff:forget(Id, Peer, roost_protocol_link:forget(Peer, Without)),
    changed(remember(Id, Reason, Peer, note_parted(Id, has_its_backlog(Peer), Answered))).


note_parted(Id, true, #member{now = Now, parted = Parted} = Member) ->
    Member#member{parted = [{Id, Now} | most_lost(lists:keydelete(Id, 1, Parted))]};
note_parted(_Id, false, Member) ->
    Member.


remember(Id, disconnected, #peer{has = Has, status = Status} = Peer, Member) ->
    #member{self = Self, now = Now, lost = Lost} = Member,
    Had = case has_our_backlog(Peer) of
              true -> roost_protocol_logs:private_position(Member);
              false -> maps:get({Self, private}, Has, {0, false})
          end,
    Others = lists:keydelete(Id, 1, Lost),
    case Status of
        #{is_leaving := false} -> Member#member{lost = [{Id, Now, Had} | most_lost(Others)]};
        _UnmetOrLeaving -> Member
    end;
remember(Id, ended, Peer, #member{config = #{mode := partition}} = Member) ->
    %% The peer's writes went to their owners, so only absent members need to hear of a crash.
    case has_its_backlog(Peer) andalso Peer#peer.status of
        #{is_leaving := false} ->
            roost_protocol_logs:note_crash([{Id, shared}, {Id, private}], Member);
        _UnmetOrLeaving ->
            Member
    end;
remember(Id, ended, #peer{state = State}, Member) when State =:= connecting; State =:= receiving ->
    roost_protocol_suspicion:await_end(Id, Member);
remember(Id, ended, _Peer, Member) ->
    case roost_protocol_logs:is_open_writer(Id, Member) of
        true ->
            Closed = roost_protocol_logs:note_crash([{Id, shared}], Member),
            roost_protocol_gap:declare(Id, crashed, Closed);
        false ->
            Member
    end.


most_lost(Lost) -> lists:sublist(Lost, ?MOST_LOST).


review(#member{is_changed = false} = Member) ->
    Member;
review(Member) ->
    Steps = [fun roost_protocol_unmet:review/1,
             fun(Acc) -> roost_protocol_rebalance:review([], Acc) end,
             fun roost_protocol_rebalance:finish/1,
             fun roost_protocol_suspicion:review/1,
             fun roost_protocol_phase:review/1,
             fun publish_status/1,
             fun finish_healing/1,
             fun publish_view/1],
    Reviewed = lists:foldl(fun(Step, Acc) -> Step(Acc) end, Member, Steps),
    Reviewed#member{is_changed = false}.


publish_status(#member{status = Earlier} = Member) ->
    case status(Member) of
        Earlier -> Member;
        Status -> Member#member{status = Status, due = all}
    end.


status(#member{peers = Peers, phase = Phase} = Member) ->
    Unheard = [ Id || {Id, _Status} <- statuses(Member), not has_its_backlog(peer(Id, Member)) ],
    IsJoining = roost_protocol_phase:is_joining(Member),
    #{
      self => Member#member.self,
      links => lists:sort(maps:keys(Peers)),
      horizon => roost_protocol_logs:horizon(Member),
      started => setting(started, Member),
      founded => Member#member.founded,
      stalled => roost_protocol_unmet:stalled(Member),
      version => setting(version, Member),
      is_leaving => roost_protocol_phase:is_leaving(Phase),
      ring => Member#member.ring,
      refilled => Member#member.refilled,
      strays => roost_protocol_rebalance:strays(Member),
      accepts => Unheard =:= [] andalso not IsJoining
     }.


finish_healing(#member{is_healing = true, status = #{accepts := true}} = Member) ->
    Member#member{is_healing = is_moving(Member)};
finish_healing(Member) ->
    Member.


is_moving(#member{status = Own} = Member) ->
    Statuses = [Own | [ Status || {_Id, Status} <- statuses(Member) ]],
    lists:any(fun(#{strays := Strays}) -> Strays =/= [] end, Statuses).


publish_view(#member{view = Earlier} = Member) ->
    case view(Member) of
        Earlier -> Member;
        View -> emit({view, View}, Member#member{view = View})
    end.


view(#member{peers = Peers, now = Now, lost = Lost} = Member) ->
    Away = [ Id || {Id, At, _Had} <- Lost, Now - At < ?SPLIT_MILLIS, not is_linked(Id, Member) ],
    #{
      peers => maps:map(fun(_Id, Peer) -> roost_protocol_peer:standing(Peer) end, Peers),
      unmet => lists:sort(maps:keys(Member#member.unmet)),
      ring => placement(Member#member.ring, Member),
      epoch => Member#member.epoch,
      in_transit => roost_protocol_rebalance:in_transit(Member),
      is_joining => roost_protocol_phase:is_joining(Member),
      is_moving => is_moving(Member) orelse roost_protocol_unmet:in_transit(Member) =/= [],
      is_majority => length(statuses(Member)) >= max(1, length(Away))
     }.
