%% @private
%% Which member owns a key, by rendezvous hashing: the one whose name scores highest for it. So two
%% members that know of each other never both own a key, whoever else they know. `phash2' is the
%% same on every machine and OTP release.
-module(roost_ring).

-export([new/2, owner/2, is_any_owner/2]).

-export_type([ring/1]).

-type ring(Member) :: [{Member, Seed :: non_neg_integer()}].

-define(HASHES, (1 bsl 32)).


-spec new([Member], NameOf :: fun((Member) -> node())) -> ring(Member).
new(Members, NameOf) ->
    [ {Member, erlang:phash2(NameOf(Member), ?HASHES)} || Member <- Members ].


-spec owner(roost:key(), ring(Member)) -> Member.
owner(_Key, [{Alone, _Seed}]) ->
    Alone;
owner(Key, Ring) ->
    Hash = erlang:phash2(Key, ?HASHES),
    Scores = [ {erlang:phash2({Hash, Seed}, ?HASHES), Seed, Member} || {Member, Seed} <- Ring ],
    element(3, lists:max(Scores)).


%% Whether the key's owner in one of the rings is among the members given with that ring.
-spec is_any_owner(roost:key(), [{ring(Member), [Member]}]) -> boolean().
is_any_owner(_Key, []) ->
    false;
is_any_owner(Key, [{Ring, Members} | Others]) ->
    lists:member(owner(Key, Ring), Members) orelse is_any_owner(Key, Others).
