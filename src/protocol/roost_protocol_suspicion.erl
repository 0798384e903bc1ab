%% @private
%% Under `invalidate', a member *suspects* a writer that it no longer hears of and that has not
%% closed its log. The writer may be dead, or back in a moment, or cut off and still writing.
%%
%% Within a grace time the writer may return with its backlog. After that the member's entries
%% expire. The writer may have gone on writing, so they expire once more when the suspicion ends.
-module(roost_protocol_suspicion).

-export([review/1, await_end/2, tick/1, ages/1, adopt/2]).

-export_type([suspicion/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, setting/2]).
-import(roost_protocol_peer, [has_its_backlog/1]).

%% When the suspicion began, and the steps that are left, each with its time.
-type suspicion() :: {time(), [{time(), end_grace | end_suspicion | give_up}]}.

-define(LONGEST_GRACE, 15000).

%% A suspicion lasts as long as Kubernetes gives a pod to stop by default.
-define(SUSPICION, 30000).

%% How long other members get to say what they know of a writer.
-define(MOMENT, 1000).

%% The last expiry is only a precaution, so it is spread over at least this long.
-define(LEAST_SPREAD, 5000).


-spec review(#member{}) -> #member{}.
review(#member{config = #{mode := partition}} = Member) ->
    Member;
review(#member{peers = Peers, reachable = Before, suspicions = Suspicions} = Member) ->
    Ended = [ Id || {Id, {_Began, [{_At, give_up}]}} <- maps:to_list(Suspicions) ],
    Forwarded = [ Id
                  || #peer{forwards = Forwards} <- maps:values(Peers),
                     Id <- Forwards,
                     not lists:member(Id, Ended) ],
    Reachable = lists:usort(maps:keys(Peers) ++ Forwarded),
    Heard = [ Id || {Id, Peer} <- maps:to_list(Peers), has_its_backlog(Peer) ] ++ Forwarded,
    IsOpen = fun(Id) -> roost_protocol_logs:is_open_writer(Id, Member) end,
    Cleared = [ Id
                || Id <- maps:keys(Suspicions) -- Ended,
                   lists:member(Id, Heard) orelse not IsOpen(Id) ],
    Vanished = lists:filter(IsOpen, ordsets:subtract(Before, Reachable)),
    clear(Cleared, lists:foldl(fun start/2, Member#member{reachable = Reachable}, Vanished)).


%% A suspicion that is still in its grace time goes on.
start(Id, #member{now = Now, suspicions = Suspicions} = Member) ->
    case Suspicions of
        #{Id := {_Began, [{_At, end_grace} | _]}} -> Member;
        #{} -> hide(report(Id, plan(Id, Now, Member)))
    end.


%% A writer's links drop one by one, and a peer may forward its log in between. That is one gap.
report(Id, #member{now = Now, reported = Reported} = Member) ->
    Recent = [ Loss || {_Id, At} = Loss <- Reported, Now - At < ?MOMENT ],
    case lists:keymember(Id, 1, Recent) of
        true -> Member;
        false -> emit({gap, Id, disconnected}, Member#member{reported = [{Id, Now} | Recent]})
    end.


%% Waits for the log of a peer that ended while this member was meeting it. The other members should
%% have the end of that log.
-spec await_end(id(), #member{}) -> #member{}.
await_end(Id, #member{now = Now, reachable = Reachable, suspicions = Suspicions} = Member) ->
    Suspicion = maps:get(Id, Suspicions, {Now, [{Now + ?MOMENT, give_up}]}),
    Later = Member#member{reachable = Reachable -- [Id], suspicions = Suspicions#{Id => Suspicion}},
    emit({tick_at, Now + ?MOMENT}, Later).


%% With a `max_stale' of 0, nothing stale may be served even in the grace time.
hide(#member{config = #{max_stale := 0}} = Member) -> emit(hide, Member);
hide(Member) -> Member.


plan(Id, Began, #member{now = Now, suspicions = Suspicions} = Member) ->
    All = [{Began + grace(Member), end_grace}, {Began + ?SUSPICION, end_suspicion}],
    Steps = [ Step || {At, _What} = Step <- All, At >= Now ],
    Planned = Member#member{suspicions = Suspicions#{Id => {Began, Steps}}},
    lists:foldl(fun({At, _What}, Acc) -> emit({tick_at, At}, Acc) end, Planned, Steps).


grace(#member{config = #{max_stale := 0}}) -> ?LONGEST_GRACE;
grace(#member{config = #{max_stale := MaxStale}}) -> min(?LONGEST_GRACE, MaxStale div 4).


clear([], Member) ->
    Member;
clear(Ids, #member{suspicions = Suspicions} = Member) ->
    Later = Member#member{suspicions = maps:without(Ids, Suspicions)},
    case is_hiding(Member) andalso not is_hiding(Later) of
        true -> emit(reveal, Later);
        false -> Later
    end.


is_hiding(#member{suspicions = Suspicions} = Member) ->
    InGrace = [ Id || {Id, {_Began, [{_At, end_grace} | _]}} <- maps:to_list(Suspicions) ],
    setting(max_stale, Member) =:= 0 andalso InGrace =/= [].


-spec tick(#member{}) -> #member{}.
tick(#member{suspicions = Suspicions} = Member) ->
    maps:fold(fun advance/3, Member, Suspicions).


advance(Id, {_Began, []}, #member{suspicions = Suspicions} = Member) ->
    Member#member{suspicions = maps:remove(Id, Suspicions)};
advance(Id, {Began, [{At, What} | Later]}, #member{now = Now} = Member) when At =< Now ->
    advance(Id, {Began, Later}, act(What, Id, setting(max_stale, Member), Member));
advance(Id, Suspicion, #member{suspicions = Suspicions} = Member) ->
    Member#member{suspicions = Suspicions#{Id := Suspicion}}.


act(give_up, Id, _MaxStale, Member) ->
    case roost_protocol_logs:is_open_writer(Id, Member) of
        true -> roost_protocol_gap:declare(Id, crashed, Member);
        false -> Member
    end;
act(end_grace, _Id, 0, Member) ->
    emit(discard, Member);
act(end_grace, _Id, MaxStale, Member) ->
    emit({expire_within, MaxStale - grace(Member)}, Member);
act(end_suspicion, _Id, MaxStale, Member) ->
    emit({expire_within, max(MaxStale, ?LEAST_SPREAD)}, emit(discard, Member)).


-spec ages(#member{}) -> #{id() => integer()}.
ages(#member{now = Now, suspicions = Suspicions}) ->
    maps:from_list([ {Id, Now - Began}
                     || {Id, {Began, Steps}} <- maps:to_list(Suspicions),
                        lists:keymember(end_suspicion, 2, Steps) ]).


%% A new member adopts its peers' suspicions, since it loads and copies while a suspected writer may
%% still be writing.
-spec adopt(#{id() => integer()}, #member{}) -> #member{}.
adopt(Ages, #member{now = Now, self = Self, logs = Logs, reachable = Reachable} = Member) ->
    Adopt = fun({Id, Age}, Acc) ->
                    plan(Id, Now - Age, roost_protocol_logs:note_writer(Id, Acc))
            end,
    Unknown = [ Suspicion
                || {Id, Age} = Suspicion <- maps:to_list(Ages),
                   Age < ?SUSPICION,
                   not lists:member(Id, [Self | Reachable]),
                   not is_map_key(Id, Member#member.suspicions),
                   not is_map_key({Id, shared}, Logs) orelse
                   roost_protocol_logs:is_open_writer(Id, Member) ],
    lists:foldl(Adopt, Member, Unknown).
