%% @private
%% The lock of `with_lock': this node's queue for the key, and in a cluster then the members' lock.
-module(roost_lock).

-export([lock/3]).


%% Gives the function that unlocks.
-spec lock(roost:cache(), roost:key(), timeout()) -> {ok, fun(() -> ok)} | {error, timeout}.
lock(Cache, Key, Timeout) ->
    Deadline = roost_deadline:in(Timeout),
    case roost_queue:lock(Cache, Key, Timeout) of
        {clustered, Unlock} -> lock_members(Cache, Key, Deadline, Unlock);
        Local -> Local
    end.


lock_members(Cache, Key, Deadline, UnlockHere) ->
    try roost_cluster_lock:lock(roost_cluster_view:of_cache(Cache), Key, Deadline) of
        {ok, Unlock} ->
            {ok,
             fun() ->
                     Unlock(),
                     UnlockHere()
             end};
        {error, timeout} ->
            UnlockHere(),
            {error, timeout}
    catch
        Class:Reason:Stacktrace ->
            UnlockHere(),
            erlang:raise(Class, Reason, Stacktrace)
    end.
