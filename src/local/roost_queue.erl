%% @private
%% Waits in the queue for a key's lock or its turn. The NIF keeps the queues. Each process monitors
%% the one ahead of it, so no server is needed, and a death wakes only the next process.
-module(roost_queue).

-export([lock/3, enter/4, leave/1]).

%% The tag of a lock's queue. A turn's queue has any other number as its tag.
-define(LOCK, 0).


%% Gives the function that unlocks.
-spec lock(roost:cache(), roost:key(), timeout()) -> {ok, fun(() -> ok)} | {error, timeout}.
lock(Cache, Key, Timeout) ->
    case enter(Cache, Key, ?LOCK, Timeout) of
        {ok, Place} ->
            {ok, fun() -> leave(Place) end};
        held ->
            {ok, fun() -> ok end};
        {error, timeout} ->
            {error, timeout};
        {error, too_large} ->
            roost_error:misuse("the key of a lock may take at most 1 MiB", []);
        {error, partition} ->
            roost_error:misuse("with_lock can't be used under ~ts, since it would hold on "
                               "this node only; take the lock on a cache without cluster",
                               [roost_shape:form(partition)])
    end.


%% Returns once the calling process is first in the queue. Gives `held' if it already was.
-spec enter(roost_nif:cache(), roost:key(), Tag :: non_neg_integer(), timeout()) ->
          {ok, roost_nif:place()} | held | {error, timeout | too_large | partition}.
enter(Cache, Key, Tag, Timeout) ->
    case roost_store:call(Cache, {enqueue, Key, Tag}) of
        {Place, first} -> {ok, Place};
        {Place, Ahead} when is_pid(Ahead) -> wait(Place, Ahead, roost_deadline:in(Timeout));
        HeldOrRefused -> HeldOrRefused
    end.


wait(Place, Ahead, Deadline) ->
    Monitor = monitor(process, Ahead),
    receive
        {'$roost_queue', Place, first} ->
            demonitor(Monitor, [flush]),
            {ok, Place};
        {'$roost_queue', Place, Next} ->
            demonitor(Monitor, [flush]),
            wait(Place, Next, Deadline);
        {'DOWN', Monitor, process, Ahead, _Reason} ->
            look_ahead(Place, Deadline)
    after
        roost_deadline:time_left(Deadline) ->
            demonitor(Monitor, [flush]),
            leave(Place),
            flush(Place),
            {error, timeout}
    end.


look_ahead(Place, Deadline) ->
    case roost_nif:look_ahead(Place) of
        first ->
            flush(Place),
            {ok, Place};
        Ahead ->
            wait(Place, Ahead, Deadline)
    end.


flush(Place) ->
    receive
        {'$roost_queue', Place, _Ahead} -> flush(Place)
    after
        0 ->
            ok
    end.


-spec leave(roost_nif:place()) -> ok.
leave(Place) ->
    roost_nif:dequeue(Place).
