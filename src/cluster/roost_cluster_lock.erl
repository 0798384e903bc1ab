%% @private
%% The part of `with_lock' that holds across a cache's members. `global' keeps the lock, for a
%% *holder* process, since a call to a frozen node would block the caller beyond its timeout.
-module(roost_cluster_lock).

-export([lock/3]).

-include("roost_cluster.hrl").

%% The first try and the release get this long, whatever the timeout.
-define(ROUND_TRIP, 1000).

%% `global' has no queue, and its own retries sleep for up to eight seconds.
-define(LONGEST_PAUSE, 10).


%% Gives the function that unlocks. The caller must hold the key's lock on this node.
-spec lock(#view{}, roost:key(), roost_deadline:deadline()) ->
          {ok, fun(() -> ok)} | {error, timeout}.
lock(View, Key, Deadline) ->
    {Caller, Alias} = {self(), alias([reply])},
    Hold = fun() -> hold(View, Key, Deadline, {monitor(process, Caller), Alias}) end,
    {Holder, _Monitor} = Task = roost_cluster_task:start(Hold),
    Limit = max(Deadline, roost_deadline:in(?ROUND_TRIP)),
    case roost_cluster_task:await(Task, Alias, Limit, none) of
        {interim, locked} ->
            {ok,
             fun() ->
                     Holder ! unlock,
                     _ = roost_cluster_task:await(Task, roost_deadline:in(?ROUND_TRIP), none),
                     ok
             end};
        _GaveUp ->
            unalias(Alias),
            receive
                {Alias, locked} -> {error, timeout}
            after
                0 ->
                    {error, timeout}
            end
    end.


hold(#view{name = Name} = View, Key, Deadline, {Monitor, Alias} = Caller) ->
    Lock = {{roost, Name, Key}, self()},
    Nodes = [node() | lists:filter(fun roost_cluster_rpc:is_connected/1, members(View))],
    case global:set_lock(Lock, Nodes, 0) of
        true ->
            Alias ! {Alias, locked},
            _ = await_release(Monitor, infinity),
            global:del_lock(Lock, Nodes);
        false ->
            roost_deadline:time_left(Deadline) =:= 0 orelse
            await_release(Monitor, rand:uniform(?LONGEST_PAUSE)) orelse
            hold(View, Key, Deadline, Caller)
    end.


await_release(CallerMonitor, Timeout) ->
    receive
        unlock -> true;
        {'DOWN', CallerMonitor, process, _Caller, _Reason} -> true
    after
        Timeout ->
            false
    end.


members(#view{outbox = none} = Client) ->
    case roost_cluster_proxy:call(Client, {operation, nodes}, none, 0) of
        {ok, Nodes} -> Nodes;
        _NoMember -> []
    end;
members(#view{id = Id} = Earlier) ->
    #view{peers = Peers} = hd([roost_cluster_view:find(Id), Earlier] -- [gone]),
    maps:keys(Peers).
