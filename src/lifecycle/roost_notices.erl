%% @private
%% Delivers *notices*, the messages of `notify', without letting a listener's mailbox grow without
%% limit.
%%
%% A mailbox of N messages is assumed to hold the last N that were sent to it from here.
-module(roost_notices).

-export([deliver/3, deliver_all/2, drop/1, prune/1]).

-export_type([backlogs/0]).

%% For each listener, the weights of the messages that it may not have read, latest first, and when
%% it was last seen to read one.
-type backlogs() :: #{pid() => {[non_neg_integer()], integer()}}.

%% A notice weighs 64 bytes and its packed size.
-define(MOST_UNREAD_WEIGHT,   (8 * 1024 * 1024)).
-define(MOST_UNREAD_MESSAGES, 1000).

%% Notices wait this long for a listener that has no room and reads nothing.
-define(TIMEOUT, 2000).


%% Also says whether notices are left for later.
-spec deliver(roost_nif:cache_id(), pid() | atom(), backlogs()) -> {boolean(), backlogs()}.
deliver(CacheId, Name, Backlogs) when is_atom(Name) ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> deliver(CacheId, Pid, Backlogs);
        _ -> {drop(CacheId), Backlogs}
    end;
deliver(CacheId, Listener, Backlogs) ->
    Now = erlang:monotonic_time(millisecond),
    {Sent, Earlier} = maps:get(Listener, Backlogs, {[], Now}),
    Unread = unread(Listener, Sent),
    Room = max(0, ?MOST_UNREAD_WEIGHT - lists:sum(Unread)),
    Messages = max(0, ?MOST_UNREAD_MESSAGES - length(Unread)),
    {Weights, HasMore} = roost_nif:deliver_notices(CacheId, Listener, Room, Messages),
    Active = case Unread =:= [] orelse length(Unread) < length(Sent) of
                 true -> Now;
                 false -> Earlier
             end,
    Updated = Backlogs#{Listener => {lists:reverse(Weights, Unread), Active}},
    IsStuck = HasMore andalso Weights =:= [] andalso Now - Active > ?TIMEOUT,
    case IsStuck of
        true -> {drop(CacheId), Updated};
        false -> {HasMore, Updated}
    end.


%% Ignores the limits, for a listener that can't read because it waits for this.
-spec deliver_all(roost_nif:cache_id(), pid()) -> ok.
deliver_all(CacheId, Listener) ->
    {_Weights, HasMore} =
        roost_nif:deliver_notices(CacheId, Listener, ?MOST_UNREAD_WEIGHT, ?MOST_UNREAD_MESSAGES),
    case HasMore of
        true -> deliver_all(CacheId, Listener);
        false -> ok
    end.


%% Also says whether notices are left for later.
-spec drop(roost_nif:cache_id()) -> boolean().
drop(CacheId) ->
    {_Weights, HasMore} = roost_nif:deliver_notices(CacheId, undefined, 0, 0),
    HasMore.


%% Forgets the listeners that have caught up or died.
-spec prune(backlogs()) -> backlogs().
prune(Backlogs) ->
    maps:filter(fun(Listener, {Sent, _Active}) -> unread(Listener, Sent) =/= [] end, Backlogs).


unread(_Listener, []) ->
    [];
unread(Listener, Sent) ->
    case process_info(Listener, message_queue_len) of
        {message_queue_len, Length} -> lists:sublist(Sent, Length);
        _ -> []
    end.
