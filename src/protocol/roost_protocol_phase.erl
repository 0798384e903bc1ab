%% @private
%% Where a member is between its start and its end.
%%
%% A member is `meeting' from when it finds a cluster older than its own until it has met all of
%% that cluster. With `handoff' under `invalidate' it is then `copying'. It is `leaving' while it
%% hands its entries over, and `closing' until its peers have the end of its logs.
-module(roost_protocol_phase).

-export([met/2, review/1, heard/3, copied/2, leave/2, close/1, is_leaving/1, is_joining/1]).

-export_type([phase/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, reply/3, changed/1, setting/2, piggyback/4]).
-import(roost_protocol_member, [statuses/1, is_linked/2]).

-type phase() :: running |
                 {meeting, Until :: time()} |
                 {copying, From :: id(), Until :: time()} |
                 {leaving, token() | none} |
                 closing.

%% Meeting and copying time out, since a peer may know a member that this one can't reach. This is
%% long enough for the peers to find that a member is frozen.
-define(TIMEOUT, 3000).


-spec is_leaving(phase()) -> boolean().
is_leaving({leaving, _Token}) -> true;
is_leaving(Phase) -> Phase =:= closing.


%% Whether the member's callers should wait, because entries are about to move.
-spec is_joining(#member{}) -> boolean().
is_joining(#member{phase = {meeting, _Until}} = Member) ->
    setting(handoff, Member);
is_joining(#member{phase = {copying, _From, _Until}}) ->
    true;
is_joining(_Member) ->
    false.


-spec met(roost_protocol:status(), #member{}) -> #member{}.
met(#{founded := Its}, #member{phase = running, founded = Own, now = Now} = Member)
  when Its < Own ->
    emit({tick_at, Now + ?TIMEOUT}, Member#member{phase = {meeting, Now + ?TIMEOUT}});
met(_Status, Member) ->
    Member.


-spec review(#member{}) -> #member{}.
review(#member{phase = {meeting, Until}, now = Now} = Member) ->
    case Now >= Until orelse has_met_all(Member) of
        true -> join(Member);
        false -> Member
    end;
review(#member{phase = {copying, From, Until}, now = Now} = Member) ->
    case is_linked(From, Member) of
        true when Now < Until -> Member;
        true -> Member#member{phase = running};
        false -> ask_for_copy(Member#member{phase = running})
    end;
review(#member{phase = {leaving, Token}, rebalance = none, copies = []} = Member)
  when Token =/= none ->
    reply([Token], ok, Member#member{phase = {leaving, none}});
review(Member) ->
    Member.


has_met_all(#member{self = Self, peers = Peers} = Member) ->
    IsHeard = fun(Id) ->
                      Id =:= Self orelse is_map_key(Id, Member#member.unmet) orelse
                      is_linked(Id, Member) andalso
                      roost_protocol_peer:has_its_backlog(map_get(Id, Peers))
              end,
    HasMetItsPeers = fun({_Id, #{links := Links}}) -> lists:all(IsHeard, Links) end,
    Statuses = statuses(Member),
    lists:all(IsHeard, [ Id || {Id, _Status} <- Statuses ]) andalso
    lists:all(HasMetItsPeers, Statuses).


join(#member{founded = Own} = Member) ->
    Founded = lists:min([Own | [ Its || {_Id, #{founded := Its}} <- statuses(Member) ]]),
    ask_for_copy(Member#member{phase = running, founded = Founded}).


%% Only a peer of the same version has loaded entries to give. The oldest is likely the warmest.
ask_for_copy(#member{config = #{mode := invalidate, handoff := true}, now = Now} = Member) ->
    Candidates = [ {Version =/= setting(version, Member), map_get(is_leaving, Status), Started, Id}
                   || {Id, #{version := Version, started := Started} = Status} <- statuses(Member),
                      Started < setting(started, Member) ],
    case lists:sort(Candidates) of
        [{_IsOtherVersion, _IsLeaving, _Started, From} | _] ->
            Copying = Member#member{phase = {copying, From, Now + ?TIMEOUT}},
            Asked = piggyback(From, copy, setting(bounds, Member), Copying),
            emit({tick_at, Now + ?TIMEOUT}, Asked);
        [] ->
            Member
    end;
ask_for_copy(Member) ->
    Member.


%% A copy times out only when no more entries come.
-spec heard(From :: id(), roost_protocol:message(), #member{}) -> #member{}.
heard(From, #{entries := _}, #member{phase = {copying, From, Until}, now = Now} = Member)
  when Until < Now + ?TIMEOUT ->
    Later = Now + 2 * ?TIMEOUT,
    emit({tick_at, Later}, Member#member{phase = {copying, From, Later}});
heard(_From, _Push, Member) ->
    Member.


-spec copied(From :: id(), #member{}) -> #member{}.
copied(From, #member{phase = {copying, From, _Until}} = Member) ->
    changed(Member#member{phase = running});
copied(_From, Member) ->
    Member.


%% Starts to leave. `Token' is answered once the member has no entry left to hand over.
-spec leave(token(), #member{}) -> #member{}.
leave(Token, #member{epoch = Epoch} = Member) ->
    changed(Member#member{phase = {leaving, Token}, epoch = Epoch + 1}).


-spec close(#member{}) -> #member{}.
close(Member) ->
    changed(roost_protocol_logs:close(Member#member{phase = closing})).
