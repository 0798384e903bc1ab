%% @private
%% Waits in the queue for a key's lock or its turn. The NIF keeps the queues. Each process monitors
%% the one ahead of it, so no server is needed, and a death wakes only the next process.
-module(roost_queue).

-export([lock/3, enter/4, leave/1]).

%% The tag of a lock's queue. A turn's queue has any other number as its tag.
-define(LOCK, 0).


%% Gives the function that unlocks. `clustered' says that other nodes have yet to be locked out.
-spec lock(roost:cache(), roost:key(), timeout()) ->
          {ok | clustered, fun(() -> ok)} | {error, timeout}.
lock(Cache, Key, Timeout) ->
    case enter(Cache, Key, ?LOCK, Timeout) of
        {Reach, Place} when Reach =/= error ->
            {Reach, fun() -> leave(Place) end};
        held ->
            {ok, fun() -> ok end};
        {error, timeout} ->
            {error, timeout};
        {error, too_large} ->
            roost_error:misuse("the key of a lock may take at most 1 MiB", [])
    end.


%% Returns once the calling process is first in the queue. Gives `held' if it already was.
-spec enter(roost_nif:cache(), roost:key(), Tag :: non_neg_integer(), timeout()) ->
          {ok | clustered, roost_nif:place()} | held | {error, timeout | too_large}.
enter(Cache, Key, Tag, Timeout) ->
    case roost_store:call(Cache, {enqueue, Key, Tag}) of
        {clustered, Joined} -> clustered(await(Joined, Timeout));
        Answer -> await(Answer, Timeout)
    end.


clustered({ok, Place}) -> {clustered, Place};
clustered(Timeout) -> Timeout.


await({Place, first}, _Timeout) -> {ok, Place};
await({Place, Ahead}, Timeout) when is_pid(Ahead) -> wait(Place, Ahead, roost_deadline:in(Timeout));
await(HeldOrRefused, _Timeout) -> HeldOrRefused.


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
