%% @private
%% Under `invalidate', what a member does while it no longer hears of a writer that has not closed
%% its log. That writer may be dead, or back in a moment, or cut off and still writing.
%%
%% Within a grace time it may return with all that was missed. After that the entries go. And since
%% it may have written on, what was loaded meanwhile goes too, once more, when the doubt ends.
-module(roost_protocol_doubt).

-export([review/1, await_end/2, tick/1, ages/1, adopt/2]).

-export_type([doubt/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, setting/2]).

%% When it began, and what is still to be done, by when.
-type doubt() :: {time(), [{time(), end_grace | end_doubt | give_up}]}.

-define(LONGEST_GRACE, 15000).

%% What Kubernetes gives a pod to stop by default.
-define(DOUBT, 30000).

%% How long other members get to say what they know of a writer.
-define(MOMENT, 1000).

%% Nothing says that those entries are stale, so they never all go at once.
-define(LEAST_SPREAD, 5000).


-spec review(#member{}) -> #member{}.
review(#member{config = #{mode := partition}} = Member) ->
    Member;
review(#member{peers = Peers, near = Before, doubts = Doubts} = Member) ->
    Ended = [ Id || {Id, {_Began, [{_At, give_up}]}} <- maps:to_list(Doubts) ],
    Forwarded = [ Id
                  || #peer{forwards = Forwards} <- maps:values(Peers),
                     Id <- Forwards,
                     not lists:member(Id, Ended) ],
    Near = lists:usort(maps:keys(Peers) ++ Forwarded),
    Heard = [ Id || {Id, #peer{has_told = true}} <- maps:to_list(Peers) ] ++ Forwarded,
    IsOpen = fun(Id) -> roost_protocol_news:is_open_writer(Id, Member) end,
    Cleared = [ Id
                || Id <- maps:keys(Doubts) -- Ended,
                   lists:member(Id, Heard) orelse not IsOpen(Id) ],
    Vanished = lists:filter(IsOpen, ordsets:subtract(Before, Near)),
    clear(Cleared, lists:foldl(fun start/2, Member#member{near = Near}, Vanished)).


%% A doubt that is still in its grace time goes on.
start(Id, #member{now = Now, doubts = Doubts} = Member) ->
    case Doubts of
        #{Id := {_Began, [{_At, end_grace} | _]}} -> Member;
        #{} -> hide(report(Id, plan(Id, Now, Member)))
    end.


%% The links of a writer go one after another, and it may be heard through a peer in between.
report(Id, #member{now = Now, reported = Reported} = Member) ->
    Recent = [ Loss || {_Id, At} = Loss <- Reported, Now - At < ?MOMENT ],
    case lists:keymember(Id, 1, Recent) of
        true -> Member;
        false -> emit({gap, Id, disconnected}, Member#member{reported = [{Id, Now} | Recent]})
    end.


%% For a peer that ended while this member was meeting it. The others should have its last words.
-spec await_end(id(), #member{}) -> #member{}.
await_end(Id, #member{now = Now, near = Near, doubts = Doubts} = Member) ->
    Doubt = maps:get(Id, Doubts, {Now, [{Now + ?MOMENT, give_up}]}),
    Later = Member#member{near = Near -- [Id], doubts = Doubts#{Id => Doubt}},
    emit({tick_at, Now + ?MOMENT}, Later).


%% With a `max_stale' of 0, nothing stale may be served even in the grace time.
hide(#member{config = #{max_stale := 0}} = Member) -> emit(hide, Member);
hide(Member) -> Member.


plan(Id, Began, #member{now = Now, doubts = Doubts} = Member) ->
    All = [{Began + grace(Member), end_grace}, {Began + ?DOUBT, end_doubt}],
    Steps = [ Step || {At, _What} = Step <- All, At >= Now ],
    Planned = Member#member{doubts = Doubts#{Id => {Began, Steps}}},
    lists:foldl(fun({At, _What}, Acc) -> emit({tick_at, At}, Acc) end, Planned, Steps).


grace(#member{config = #{max_stale := 0}}) -> ?LONGEST_GRACE;
grace(#member{config = #{max_stale := MaxStale}}) -> min(?LONGEST_GRACE, MaxStale div 4).


clear([], Member) ->
    Member;
clear(Ids, #member{doubts = Doubts} = Member) ->
    Later = Member#member{doubts = maps:without(Ids, Doubts)},
    case is_hiding(Member) andalso not is_hiding(Later) of
        true -> emit(reveal, Later);
        false -> Later
    end.


is_hiding(#member{doubts = Doubts} = Member) ->
    InGrace = [ Id || {Id, {_Began, [{_At, end_grace} | _]}} <- maps:to_list(Doubts) ],
    setting(max_stale, Member) =:= 0 andalso InGrace =/= [].


-spec tick(#member{}) -> #member{}.
tick(#member{doubts = Doubts} = Member) ->
    maps:fold(fun advance/3, Member, Doubts).


advance(Id, {_Began, []}, #member{doubts = Doubts} = Member) ->
    Member#member{doubts = maps:remove(Id, Doubts)};
advance(Id, {Began, [{At, What} | Later]}, #member{now = Now} = Member) when At =< Now ->
    advance(Id, {Began, Later}, act(What, Id, setting(max_stale, Member), Member));
advance(Id, Doubt, #member{doubts = Doubts} = Member) ->
    Member#member{doubts = Doubts#{Id := Doubt}}.


act(give_up, Id, _MaxStale, Member) ->
    case roost_protocol_news:is_open_writer(Id, Member) of
        true -> roost_protocol_gap:declare(Id, crashed, Member);
        false -> Member
    end;
act(end_grace, _Id, 0, Member) ->
    emit(discard, Member);
act(end_grace, _Id, MaxStale, Member) ->
    emit({expire_within, MaxStale - grace(Member)}, Member);
act(end_doubt, _Id, MaxStale, Member) ->
    emit({expire_within, max(MaxStale, ?LEAST_SPREAD)}, emit(discard, Member)).


-spec ages(#member{}) -> #{id() => integer()}.
ages(#member{now = Now, doubts = Doubts}) ->
    maps:from_list([ {Id, Now - Began}
                     || {Id, {Began, Steps}} <- maps:to_list(Doubts),
                        lists:keymember(end_doubt, 2, Steps) ]).


%% A newcomer loads and copies while such a writer may still be at work.
-spec adopt(#{id() => integer()}, #member{}) -> #member{}.
adopt(Ages, #member{now = Now, self = Self, logs = Logs, near = Near} = Member) ->
    Adopt = fun({Id, Age}, Acc) ->
                    plan(Id, Now - Age, roost_protocol_news:note_writer(Id, Acc))
            end,
    Unknown = [ Doubt
                || {Id, Age} = Doubt <- maps:to_list(Ages),
                   Age < ?DOUBT,
                   not lists:member(Id, [Self | Near]),
                   not is_map_key({Id, shared}, Logs) ],
    lists:foldl(Adopt, Member, Unknown).
