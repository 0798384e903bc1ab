%% @private
%% Entries on their way between members. They travel in pushes, behind the invalidations that their
%% sender has applied. The receiver leaves out those that it knows of a later invalidation for.
%%
%% Under `partition' an entry is taken from its sender, so there is never a second copy. Its new
%% owner *wants* a key before each use, and the answer comes behind the entry.
-module(roost_protocol_handoff).

-export([want/3, move/4, give_up/2, copied/2, for_peer/3, take_in/3, forget/3]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, reply/3, changed/1, peer/2, put_peer/3, piggyback/4]).
-import(roost_protocol_member, [is_linked/2, placement/2]).


%% Answers `ok' once this member has whatever entries of these keys there are, or else `moved'.
-spec want(token(), [roost:key()], #member{}) -> #member{}.
want(Token, Keys, #member{self = Self, ring = Ring} = Member) ->
    Placement = placement(Ring, Member),
    Own = [ Key || Key <- Keys, roost_ring:owner(Key, Placement) =:= Self ],
    {_Untainted, Dropped} = roost_protocol_rebalance:clean(Own, Member),
    Clean = roost_protocol_rebalance:received(Own, Dropped),
    Asks = [ {Id, Share}
             || {Id, Test} <- roost_protocol_rebalance:sources(Clean),
                [_ | _] = Share <- [[ Key || Key <- Own, roost_ring:is_any_owner(Key, Test) ]] ],
    IsStalled = fun({Id, _Share}) -> (peer(Id, Clean))#peer.state =:= stalled end,
    Unmet = roost_protocol_unmet:in_transit(Member),
    IsOutOfReach = lists:any(fun(Key) -> roost_ring:is_any_owner(Key, Unmet) end, Own),
    case length(Own) < length(Keys) orelse IsOutOfReach orelse lists:any(IsStalled, Asks) of
        true -> reply([Token], moved, Clean);
        false -> ask(Token, Asks, Clean)
    end.


ask(Token, Asks, Member) ->
    Ask = fun({Id, Share}, Acc) -> piggyback(Id, wants, {Token, Share}, Acc) end,
    await(Token, [ Id || {Id, _Share} <- Asks ], lists:foldl(Ask, Member, Asks)).


await(Token, [], #member{wants = Wants} = Member) ->
    reply([Token], ok, Member#member{wants = maps:remove(Token, Wants)});
await(Token, Ids, #member{wants = Wants} = Member) ->
    Member#member{wants = Wants#{Token => Ids}}.


answered(Id, {Token, Answer}, #member{wants = Wants} = Member) ->
    case {Wants, Answer} of
        {#{Token := Ids}, ok} -> await(Token, lists:delete(Id, Ids), Member);
        {#{Token := _}, _} -> refuse([Token], Member);
        _ -> Member
    end.


refuse(Tokens, #member{wants = Wants} = Member) ->
    reply(Tokens, moved, Member#member{wants = maps:without(Tokens, Wants)}).


%% Moves keys for a walk. Answers `ok' once they are dealt with, or `moved' if they can't be yet.
-spec move(token(), To :: id(), [roost:key()], #member{}) -> #member{}.
move(Token, _To, _Keys, #member{phase = closing} = Member) ->
    reply([Token], ok, Member);
move(Token, To, Keys, #member{self = Self} = Member) ->
    {Left, Clean} = roost_protocol_rebalance:clean(Keys, Member),
    case is_linked(To, Clean) andalso (peer(To, Clean))#peer.state =/= stalled of
        _ when To =:= Self; Left =:= [] -> reply([Token], ok, Clean);
        true -> queue(To, {local, Token, Left}, Clean);
        false -> reply([Token], moved, Clean)
    end.


queue(Id, Move, Member) ->
    #peer{moves = Moves} = Peer = peer(Id, Member),
    put_peer(Id, Peer#peer{moves = [Move | Moves]}, Member).


%% Gives up on a peer that has taken no entries within the timeout.
-spec give_up(id(), #member{}) -> #member{}.
give_up(To, Member) ->
    roost_protocol_rebalance:taint([To], Member).


-spec copied(id(), #member{}) -> #member{}.
copied(To, #member{copies = Copies} = Member) ->
    case lists:member(To, Copies) of
        true -> changed(piggyback(To, copied, true, Member#member{copies = Copies -- [To]}));
        false -> Member
    end.


%% Takes the moves that wait for a peer's next push, which must carry the whole delta. Gives the
%% keys to send, and the walks to answer once those have arrived.
-spec for_peer(id(), IsComplete :: boolean(), #member{}) -> {[roost:key()], [token()], #member{}}.
for_peer(Id, IsComplete, Member) ->
    case peer(Id, Member) of
        #peer{moves = [_ | _] = Moves} = Peer when IsComplete ->
            Work = fun(Move, Acc) -> work_off(Id, Move, Acc) end,
            lists:foldl(Work, {[], [], put_peer(Id, Peer#peer{moves = []}, Member)}, Moves);
        #peer{} ->
            {[], [], Member}
    end.


work_off(Id, {Whose, Token, Wanted}, {Keys, Tokens, Member}) ->
    {Left, Clean} = roost_protocol_rebalance:clean(Wanted, Member),
    case {Whose, giving(Id, Left, Clean)} of
        {local, {ok, Given}} -> {Given ++ Keys, [Token | Tokens], Clean};
        {local, moved} -> {Keys, Tokens, reply([Token], moved, Clean)};
        {remote, {ok, Given}} ->
            {Given ++ Keys, Tokens, piggyback(Id, answers, {Token, ok}, Clean)};
        {remote, moved} -> {Keys, Tokens, piggyback(Id, answers, {Token, moved}, Clean)}
    end.


%% Sender and receiver must have the same ring, so that the receiver's rings tell others where to
%% ask.
giving(_Id, Keys, #member{config = #{mode := invalidate}}) ->
    {ok, Keys};
giving(_Id, Keys, #member{rebalance = Rebalance}) when Keys =:= []; Rebalance =:= none ->
    {ok, []};
giving(Id, Keys, #member{ring = Ring, status = #{accepts := Accepts}} = Member) ->
    IsCurrent = Accepts andalso roost_protocol_rebalance:is_acknowledged(Member),
    case {peer(Id, Member), IsCurrent} of
        {#peer{status = #{ring := Ring, accepts := true}}, true} ->
            Placement = placement(Ring, Member),
            {ok, [ Key || Key <- Keys, roost_ring:owner(Key, Placement) =:= Id ]};
        _ ->
            moved
    end.


-spec take_in(id(), roost_protocol:message(), #member{}) -> #member{}.
take_in(Id, Push, Member) ->
    Answers = maps:get(answers, Push, []),
    Wants = [ {remote, Token, Keys} || {Token, Keys} <- maps:get(wants, Push, []) ],
    Stored = start_copy(Id, Push, store(Push, roost_protocol_phase:heard(Id, Push, Member))),
    Answered = lists:foldl(fun(Answer, Acc) -> answered(Id, Answer, Acc) end, Stored, Answers),
    lists:foldl(fun(Want, Acc) -> queue(Id, Want, Acc) end, Answered, Wants).


%% The entries are as old as the sender's, so from now on older invalidations matter here too.
store(#{entries := [_ | _] = Entries, applied := #{horizon := Age} = Applied} = Push, Member) ->
    Horizon = Member#member.now - Age,
    Missed = roost_protocol_logs:missed_by(Applied, Member),
    Keys = [ element(1, Entry) || Entry <- Entries ],
    {_Untainted, Clean} = roost_protocol_rebalance:clean(Keys, Member),
    Stored = emit({store, Push, Missed}, roost_protocol_logs:reach_back(Horizon, Clean)),
    roost_protocol_rebalance:received(Keys, note_refilled(Stored));
store(_Push, Member) ->
    Member.


note_refilled(#member{lost = Lost, refilled = Refilled} = Member) ->
    IsRefilled = fun(Id) -> not is_linked(Id, Member) orelse lists:member(Id, Refilled) end,
    case lists:sort([ Id || {Id, _At, _Had} <- Lost, IsRefilled(Id) ]) of
        Refilled -> Member;
        More -> changed(Member#member{refilled = More})
    end.


start_copy(Id, #{copy := [Bounds | _]}, #member{copies = Copies} = Member) ->
    emit({copy, Id, Bounds}, Member#member{copies = [Id | lists:delete(Id, Copies)]});
start_copy(_Id, _Push, Member) ->
    Member.


%% Forgets a peer that is gone. A key that it may have had can be anywhere, so callers ask again.
-spec forget(id(), #peer{}, #member{}) -> #member{}.
forget(Id, #peer{moves = Moves, in_flight = InFlight}, #member{wants = Wants} = Member) ->
    Sent = [ Token || #push{moves = Tokens} <- [InFlight], Token <- Tokens ],
    Queued = [ Token || {local, Token, _Keys} <- Moves ],
    Asking = [ Token || {Token, Ids} <- maps:to_list(Wants), lists:member(Id, Ids) ],
    Later = Member#member{copies = lists:delete(Id, Member#member.copies)},
    refuse(Sent ++ Queued ++ Asking, roost_protocol_rebalance:taint([Id], Later)).
