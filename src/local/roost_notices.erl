%% @private
%% Delivers notices without letting a listener's mailbox grow without limit.
%%
%% A mailbox of N messages is taken to hold the last N that were sent to it from here.
-module(roost_notices).

-export([deliver/3, prune/1]).

-export_type([backlogs/0]).

%% For each listener, the weights of the messages that it may not have read, latest first.
-type backlogs() :: #{pid() => [non_neg_integer()]}.

%% A notice weighs 64 bytes and its packed size.
-define(MOST_UNREAD_WEIGHT,   (8 * 1024 * 1024)).
-define(MOST_UNREAD_MESSAGES, 1000).


-spec deliver(roost_nif:cache_id(), pid() | atom(), backlogs()) -> backlogs().
deliver(CacheId, Name, Backlogs) when is_atom(Name) ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> deliver(CacheId, Pid, Backlogs);
        _ -> [] = roost_nif:deliver_notices(CacheId, undefined, 0), Backlogs
    end;
deliver(CacheId, Listener, Backlogs) ->
    Unread = unread(Listener, maps:get(Listener, Backlogs, [])),
    Room = case length(Unread) < ?MOST_UNREAD_MESSAGES of
               true -> max(0, ?MOST_UNREAD_WEIGHT - lists:sum(Unread));
               false -> 0
           end,
    Backlogs#{Listener => lists:reverse(roost_nif:deliver_notices(CacheId, Listener, Room), Unread)}.


%% Forgets the listeners that have caught up or died.
-spec prune(backlogs()) -> backlogs().
prune(Backlogs) ->
    maps:filter(fun(Listener, Sent) -> unread(Listener, Sent) =/= [] end, Backlogs).


unread(Listener, Sent) ->
    case Sent =/= [] andalso process_info(Listener, message_queue_len) of
        {message_queue_len, Length} -> lists:sublist(Sent, Length);
        _ -> []
    end.
