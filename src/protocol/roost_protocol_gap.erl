%% @private
%% A gap: invalidations that a member has missed for good, so that any entry may be stale.
-module(roost_protocol_gap).

-export([declare/3, may_be_stale/1, drop_stale/1]).

-export_type([reason/0]).

-include("roost_protocol.hrl").

-import(roost_protocol_member, [emit/2, changed/1, setting/2]).

-type reason() :: disconnected | crashed | overflow | restarted | incompatible.


-spec declare(id() | node(), reason(), #member{}) -> #member{}.
declare(Origin, Reason, #member{now = Now} = Member) ->
    Reported = emit({gap, Origin, Reason}, Member),
    case setting(max_stale, Member) of
        0 -> empty(Reported);
        MaxStale -> emit({expire_within, MaxStale}, Reported#member{stale_until = Now + MaxStale})
    end.


empty(#member{now = Now} = Member) ->
    changed(emit({remove, [all]}, Member#member{since = Now, stale_until = Now})).


%% Whether the member may still serve entries whose invalidations it has missed.
-spec may_be_stale(#member{}) -> boolean().
may_be_stale(#member{now = Now, stale_until = Until}) -> Now < Until.


%% Drops what may be stale. After a `sync', nothing stale may be served, whatever `max_stale' is.
-spec drop_stale(#member{}) -> #member{}.
drop_stale(Member) ->
    case may_be_stale(Member) of
        true -> empty(Member);
        false -> Member
    end.
