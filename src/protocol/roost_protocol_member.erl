%% @private
%% The small changes of a member's state that all parts of the protocol make.
-module(roost_protocol_member).

-export([emit/2, reply/3, changed/1, next_number/1, setting/2]).
-export([peer/2, put_peer/3, piggyback/4, statuses/1, is_linked/2, placement/2]).

-include("roost_protocol.hrl").


-spec emit(roost_protocol:effect(), #member{}) -> #member{}.
emit(Effect, #member{effects = Effects} = Member) ->
    Member#member{effects = [Effect | Effects]}.


-spec reply([token()], term(), #member{}) -> #member{}.
reply(Tokens, Answer, Member) ->
    lists:foldl(fun(Token, Acc) -> emit({reply, Token, Answer}, Acc) end, Member, Tokens).


%% Makes the step end with a review of the ring, the suspicions, the phase, the status and the view.
-spec changed(#member{}) -> #member{}.
changed(Member) -> Member#member{is_changed = true}.


-spec next_number(#member{}) -> {pos_integer(), #member{}}.
next_number(#member{counter = Counter} = Member) ->
    {Counter + 1, Member#member{counter = Counter + 1}}.


-spec setting(atom(), #member{}) -> term().
setting(Name, #member{config = Config}) -> map_get(Name, Config).


-spec peer(id(), #member{}) -> #peer{}.
peer(Id, #member{peers = Peers}) -> map_get(Id, Peers).


-spec put_peer(id(), #peer{}, #member{}) -> #member{}.
put_peer(Id, Peer, #member{peers = Peers, due = all} = Member) ->
    Member#member{peers = Peers#{Id => Peer}};
put_peer(Id, Peer, #member{peers = Peers, due = Due} = Member) ->
    Member#member{peers = Peers#{Id => Peer}, due = [Id | Due]}.


%% Adds an item to a list that rides on the peer's next push.
-spec piggyback(id(), Field :: atom(), term(), #member{}) -> #member{}.
piggyback(Id, Field, Item, Member) ->
    #peer{piggyback = Piggyback} = Peer = peer(Id, Member),
    Items = [Item | maps:get(Field, Piggyback, [])],
    put_peer(Id, Peer#peer{piggyback = Piggyback#{Field => Items}}, Member).


%% The statuses of the peers that have sent one.
-spec statuses(#member{}) -> [{id(), roost_protocol:status()}].
statuses(#member{peers = Peers}) ->
    [ {Id, Status} || {Id, #peer{status = #{} = Status}} <- maps:to_list(Peers) ].


-spec is_linked(id(), #member{}) -> boolean().
is_linked(Id, #member{peers = Peers}) -> is_map_key(Id, Peers).


-spec placement([id()], #member{}) -> roost_ring:ring(id()).
placement(Ring, Member) -> roost_ring:new(Ring, setting(name_of, Member)).
