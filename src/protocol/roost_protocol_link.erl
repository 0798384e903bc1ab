%% @private
%% What a member and one peer say to each other. Each sends *pushes*, and the next only once the
%% last is acknowledged, so nothing piles up on a connection. An acknowledgement says that all of
%% the push has been applied. A push's *delta* is the parts of logs that the peer lacks.
-module(roost_protocol_link).

-export([hello/2, flush/3, push/2, hurry/1, take_in/3, forget/2]).

-export_type([flush/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, reply/3, changed/1, peer/2, put_peer/3]).

%% A *flush* waits until the peer has applied all that there is for it now, and all of one origin's
%% log. `ready' is the member's own flush of a peer that is new or stalled. `awake' follows
%% it, for what was written while a stalled peer had yet to answer.
-type flush() :: {token(), Origin :: id()} | ready | awake.


-spec hello(id(), #member{}) -> #member{}.
hello(Id, Member) ->
    emit({send, Id, envelope(peer(Id, Member))}, Member).


envelope(#peer{session = Session, its_session = Its}) ->
    #{session => Session, your_session => Its}.


-spec flush(id(), flush(), #member{}) -> #member{}.
flush(Id, Flush, Member) ->
    #peer{flushes = Flushes} = Peer = peer(Id, Member),
    put_peer(Id, Peer#peer{flushes = [Flush | Flushes]}, Member).


%% Sends each busy peer a last delta at once, which a frozen peer then finds when it wakes.
-spec hurry(#member{}) -> #member{}.
hurry(#member{peers = Peers} = Member) ->
    maps:fold(fun send_end/3, Member, Peers).


send_end(Id, #peer{in_flight = #push{}, status = #{}} = Peer, Member) ->
    {Delta, _IsAll, _Peer} = roost_protocol_logs:for_peer(Peer, [], Member),
    emit({send, Id, (envelope(Peer))#{farewell => Delta}}, Member);
send_end(_Id, _Peer, Member) ->
    Member.


%% Sends the peer its next push, if it can have one and there is anything to say.
-spec push(id(), #member{}) -> #member{}.
push(Id, #member{peers = Peers} = Member) ->
    case Peers of
        #{Id := #peer{its_session = none}} -> Member;
        #{Id := #peer{in_flight = none} = Peer} -> compose(Id, Peer, Member);
        #{Id := #peer{flushes = [_ | _]} = Peer} -> join_push(Id, Peer, Member);
        #{} -> Member
    end.


%% A flush that has nothing to add needs no push of its own.
join_push(Id,
          #peer{in_flight = #push{is_complete = true} = Push, may_be_stale = false} = Peer,
          Member) ->
    #peer{has = Has, flushes = Flushes} = Peer,
    case delta(Peer#peer{has = maps:merge(Has, Push#push.reached)}, Member) of
        {[], true, _Peer} ->
            Joined = Push#push{flushes = Flushes ++ Push#push.flushes},
            put_peer(Id, Peer#peer{in_flight = Joined, flushes = []}, Member);
        _More ->
            Member
    end;
join_push(_Id, _Peer, Member) ->
    Member.


delta(#peer{status = none} = Peer, _Member) ->
    {[], false, Peer};
delta(#peer{flushes = Flushes} = Peer, Member) ->
    roost_protocol_logs:for_peer(Peer, [ Origin || {_Token, Origin} <- Flushes ], Member).


compose(Id, Before, Member) ->
    {Delta, IsComplete, Followed} = delta(Before, Member),
    {Keys, Moves, Moved} =
        roost_protocol_handoff:for_peer(Id, IsComplete, put_peer(Id, Followed, Member)),
    Peer = peer(Id, Moved),
    Parts = [Peer#peer.piggyback,
             maps:from_list([ {delta, Delta} || Delta =/= [] ]),
             status_part(Peer, Moved),
             completion_part(IsComplete, Peer, Moved),
             entries_part(Keys, Moved)],
    Push = #push{
             reached = maps:from_list([ {Name, To} || {Name, #{to := To}} <- Delta ]),
             is_complete = IsComplete,
             flushes = [ Flush || IsComplete, Flush <- Peer#peer.flushes ],
             moves = Moves,
             ring = Moved#member.ring
            },
    Rest = Peer#peer{flushes = Peer#peer.flushes -- Push#push.flushes, piggyback = #{}},
    send(Id, lists:foldl(fun maps:merge/2, #{}, Parts), Keys, Rest#peer{in_flight = Push}, Moved).


status_part(#peer{sent_status = Status}, #member{status = Status}) ->
    #{};
status_part(_Peer, #member{status = Status, now = Now} = Member) ->
    #{
      status => Status#{horizon := Now - roost_protocol_logs:horizon(Member)},
      positions => roost_protocol_logs:positions(Member),
      suspicions => roost_protocol_suspicion:ages(Member),
      may_be_stale => roost_protocol_gap:may_be_stale(Member)
     }.


completion_part(false, _Peer, _Member) ->
    #{};
completion_part(true, #peer{flushes = Flushes, may_be_stale = MayBeStale} = Peer, Member) ->
    Forwards = forwards(Peer, Member),
    IsSync = lists:any(fun is_tuple/1, Flushes),
    maps:from_list([ {forwards, Forwards} || Forwards =/= Peer#peer.sent_forwards ] ++
                   [ {ends_backlog, true} || lists:member(ready, Flushes) ] ++
                   [ {drop_stale, true} || IsSync, MayBeStale ]).


%% The members that this one hears directly, and the peer does not.
forwards(#peer{status = #{self := Its, links := Links}}, #member{status = #{links := Own}} = Member)
  when map_get(mode, Member#member.config) =:= invalidate ->
    IsHeard = fun(Id) -> roost_protocol_peer:has_its_backlog(peer(Id, Member)) end,
    lists:filter(IsHeard, ordsets:subtract(lists:delete(Its, Own), Links));
forwards(_Peer, _Member) ->
    [].


entries_part([], _Member) -> #{};
entries_part(_Keys, Member) -> #{applied => roost_protocol_logs:applied(Member)}.


send(Id, Body, _Keys, Peer, Member) when map_size(Body) =:= 0 ->
    acknowledged(Id, Peer, Member);
send(Id, Body, Keys, Peer, Member) ->
    Message = maps:merge(Body#{push => true}, envelope(Peer)),
    Forwards = maps:get(forwards, Body, Peer#peer.sent_forwards),
    Sent = Peer#peer{sent_status = Member#member.status, sent_forwards = Forwards},
    case Keys of
        [] -> emit({send, Id, Message}, put_peer(Id, Sent, Member));
        _ -> emit({give, Id, Keys, Message}, put_peer(Id, Sent, Member))
    end.


-spec take_in(id(), roost_protocol:message(), #member{}) -> #member{}.
take_in(Id, #{push := true} = Push, Member) ->
    Told = roost_protocol_logs:take_in(maps:get(delta, Push, []), Member),
    Applied = roost_protocol_handoff:take_in(Id, Push, strict(Push, completed(Id, Push, Told))),
    MayBeStale = roost_protocol_gap:may_be_stale(Applied),
    Ack = (envelope(peer(Id, Applied)))#{ack => true, may_be_stale => MayBeStale},
    emit({send, Id, Ack}, Applied);
take_in(Id, #{ack := true, may_be_stale := MayBeStale}, Member) ->
    acknowledged(Id, (peer(Id, Member))#peer{may_be_stale = MayBeStale}, Member);
take_in(Id, #{farewell := Delta}, Member) ->
    changed(roost_protocol_logs:take_in(Delta, put_peer(Id, leaving(peer(Id, Member)), Member)));
take_in(_Id, _Hello, Member) ->
    Member.


leaving(#peer{status = none} = Peer) -> Peer;
leaving(#peer{status = Status} = Peer) -> Peer#peer{status = Status#{is_leaving := true}}.


completed(Id, Push, Member)
  when is_map_key(ends_backlog, Push); is_map_key(forwards, Push); is_map_key(copied, Push) ->
    #peer{forwards = Forwards} = Peer = peer(Id, Member),
    Later = case Push of
                #{ends_backlog := _} -> roost_protocol_peer:next(backlog_received, Peer);
                #{} -> Peer
            end,
    Due = Member#member{due = all, refilled = lists:delete(Id, Member#member.refilled)},
    Forwarding = Later#peer{forwards = maps:get(forwards, Push, Forwards)},
    Completed = changed(put_peer(Id, Forwarding, Due)),
    case Push of
        #{copied := _} -> roost_protocol_phase:copied(Id, Completed);
        #{} -> Completed
    end;
completed(_Id, _Push, Member) ->
    Member.


strict(#{drop_stale := true}, Member) -> roost_protocol_gap:drop_stale(Member);
strict(_Push, Member) -> Member.


acknowledged(Id, #peer{in_flight = Push, has = Has, acked_ring = Ring} = Peer, Member) ->
    #push{reached = Reached, flushes = Flushes, moves = Moves} = Push,
    Idle = Peer#peer{in_flight = none, has = maps:merge(Has, Reached), acked_ring = Push#push.ring},
    Replied = reply(Moves, ok, put_peer(Id, Idle, Member)),
    Flushed = lists:foldl(fun(Flush, Acc) -> flushed(Id, Flush, Acc) end, Replied, Flushes),
    case Push#push.ring of
        Ring -> Flushed;
        _Other -> changed(Flushed)
    end.


flushed(Id, ready, #member{self = Self} = Member) ->
    case peer(Id, Member) of
        #peer{state = stalled} ->
            flush(Id, awake, Member);
        #peer{has = Has} = Joining ->
            caught_up(Id, Joining#peer{has = without_open(Self, Has)}, Member)
    end;
flushed(Id, awake, Member) ->
    caught_up(Id, peer(Id, Member), Member);
flushed(Id, {Token, _Origin} = Flush, Member) ->
    case peer(Id, Member) of
        #peer{may_be_stale = true} -> flush(Id, Flush, Member);
        #peer{status = #{links := Links}} -> reply([Token], {ok, Links}, Member)
    end.


caught_up(Id, Peer, Member) ->
    changed(put_peer(Id, roost_protocol_peer:next(backlog_acknowledged, Peer), Member)).


%% A peer keeps none of a private log until that is closed.
without_open(Self, Has) ->
    maps:filter(fun(Name, {_Seq, IsClosed}) -> IsClosed orelse Name =/= {Self, private} end, Has).


%% Answers `retry' to the flushes of a peer that is gone.
-spec forget(#peer{}, #member{}) -> #member{}.
forget(#peer{flushes = Waiting, in_flight = InFlight}, Member) ->
    Sent = [ Flush || #push{flushes = Flushes} <- [InFlight], Flush <- Flushes ],
    reply([ Token || {Token, _Origin} <- Waiting ++ Sent ], retry, Member).
