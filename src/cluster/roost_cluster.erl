%% @private
%% What both cluster modes share: who has the cache, joining and leaving, and calls on all entries.
%%
%% Each clustered cache has a relay on each member. Relays find each other, publish a view for their
%% callers, and run roost_protocol. `docs/clusters.md' states what that guarantees.
-module(roost_cluster).

-export([nodes/1, await_others/1, hand_over/1, say_farewell/1]).
-export([delete_where/3, own_page/2, restore/3, version/2]).

-export_type([mode/0]).

-compile({no_auto_import, [nodes/1]}).

-include("roost_cluster.hrl").

-type mode() :: invalidate | partition.

%% How long a start or a stop waits for nodes that may not have the cache at all.
-define(STRANGER_TIMEOUT, 1000).

%% How long a stop waits for members to confirm its last invalidations.
-define(FAREWELL_TIMEOUT, 3000).

%% How long a stop waits for its hand-off, as a multiple of `cluster_timeout'.
-define(HANDOFF_TIMEOUTS, 3).


-spec version(roost:handle(), roost_nif:info()) -> roost_origin:version() | none.
version(Handle, #{handoff := IsHandoff}) ->
    case IsHandoff andalso roost_origin:version(Handle) of
        None when is_atom(None) -> none;
        Version -> Version
    end.


-spec nodes(#view{}) -> [node(), ...].
nodes(#view{is_joining = true}) ->
    [node()];
nodes(#view{peers = Peers}) ->
    Joined = [ Node || {Node, {_Relay, Standing}} <- maps:to_list(Peers), Standing =/= joining ],
    lists:usort([node() | Joined]).


%% Without this wait, a node that was connected before its cache started could serve calls alone.
-spec await_others(#view{}) -> ok.
await_others(#view{outbox = none}) ->
    ok;
await_others(#view{id = Id} = View) ->
    roost_cluster_sync:await(View, erlang:nodes() -- nodes(View), ?STRANGER_TIMEOUT),
    _ = await_view(Id, fun(#view{is_joining = IsJoining}) -> not IsJoining end),
    ok.


await_view(Id, Holds) ->
    await_view(Id, Holds, roost_cluster_task:deadline()).


await_view(Id, Holds, Deadline) ->
    View = roost_cluster_view:find(Id),
    case View =/= gone andalso {Holds(View), roost_deadline:time_left(Deadline)} of
        {true, _} ->
            {ok, View};
        {false, Left} when Left > 0 ->
            timer:sleep(2),
            await_view(Id, Holds, Deadline);
        _GoneOrLate ->
            {error, unavailable}
    end.


%% Returns once this node's entries are with the others, or the time for that is up.
-spec hand_over(#view{}) -> ok.
hand_over(#view{barrier = none}) ->
    ok;
hand_over(#view{relay = Relay, peers = Peers, store = Store} = View) ->
    Limit = ?HANDOFF_TIMEOUTS * roost_cluster_task:timeout(),
    Members = View#view.unmet ++ [ Peer || {Peer, _Standing} <- maps:values(Peers) ],
    Watchers = [ spawn(fun() -> give_up_once_silent(Relay, Peer, Limit) end) || Peer <- Members ],
    Answer = roost_cluster_relay_client:ask(Relay, leave, Limit + ?STRANGER_TIMEOUT),
    _ = [ Watcher ! dismissed || Watcher <- Watchers ],
    _ = [ roost_cluster_entries:report_lost(View, Left)
          || Answer =:= timeout,
             View#view.mode =:= partition,
             Left <- [roost_store:call_running(Store, size)],
             is_integer(Left) ],
    ok.


give_up_once_silent(Relay, Peer, Limit) ->
    case roost_deadline:time_left(roost_cluster_silence:deadline(node(Peer), Limit)) of
        0 ->
            roost_cluster_relay_client:tell(Relay, {give_up, Peer});
        Left ->
            receive
                dismissed -> ok
            after
                Left ->
                    is_process_alive(Relay) andalso give_up_once_silent(Relay, Peer, Limit)
            end
    end.


%% Waits until the others have the end of this node's logs. A cache that has only just started may
%% have written before it met them.
-spec say_farewell(#view{}) -> ok.
say_farewell(#view{mode = Mode, outbox = Outbox, peers = Peers} = View) ->
    HasWritten = roost_cluster_outbox:has_written(Outbox),
    Members = [ Node || HasWritten orelse Mode =:= partition, Node <- maps:keys(Peers) ],
    Strangers = [ Node || HasWritten, Node <- erlang:nodes() -- maps:keys(Peers) ],
    roost_cluster_sync:await(View, Strangers, ?STRANGER_TIMEOUT),
    roost_cluster_sync:await(View, Members, ?FAREWELL_TIMEOUT).


%% The test runs here, on the keys of each node in turn. Gives the count of entries on this node and
%% on the others. An entry that moves meanwhile could be missed, so then it starts over.
-spec delete_where(#view{}, roost_walk:test(), fun(([roost:key()]) -> ok | {error, unavailable})) ->
          {non_neg_integer(), non_neg_integer()} | {error, unavailable}.
delete_where(View, Test, Delete) ->
    delete_where(View, Test, Delete, {0, 0}).


delete_where(#view{id = Id}, Test, Delete, Counts) ->
    case await_view(Id, fun(#view{is_moving = IsMoving}) -> not IsMoving end) of
        {ok, View} -> delete_everywhere(View, Test, Delete, Counts);
        {error, unavailable} -> {error, unavailable}
    end.


delete_everywhere(#view{peers = Peers} = View, Test, Delete, {Here, Elsewhere}) ->
    [Own | Others] = [ delete_on(Node, View, Test, Delete) || Node <- [local | maps:keys(Peers)] ],
    case lists:all(fun is_integer/1, [Own | Others]) of
        true -> again_if_moved(View, Test, Delete, {Here + Own, Elsewhere + lists:sum(Others)});
        false -> {error, unavailable}
    end.


again_if_moved(#view{id = Id, ring = Ring} = View, Test, Delete, Counts) ->
    case roost_cluster_view:find(Id) of
        #view{ring = Ring} = Later when Later#view.epoch =:= View#view.epoch -> Counts;
        _Changed -> delete_where(View, Test, Delete, Counts)
    end.


delete_on(Node, View, Test, Delete) ->
    roost_walk:delete_where(fun(Position) -> page(Node, View, Position) end, Test, Delete).


page(Node, View, Position) ->
    case ask(Node, View, {keys, Position}) of
        {ok, {ok, Keys}} -> Keys;
        {ok, {error, absent}} -> {[], done};
        _Failed -> {error, unavailable}
    end.


%% Listing the loads interrupts the open fills, so a hand-off would lose the batch that is arriving.
%% The relay therefore lists them, between two batches.
-spec own_page(#view{}, roost_walk:position()) -> {[roost:key()], roost_walk:position() | done}.
own_page(#view{mode = partition, relay = Relay}, Position) when is_atom(Position) ->
    case roost_cluster_relay_client:ask(Relay, {keys, Position}, infinity) of
        gone -> {[], done};
        Page -> Page
    end;
own_page(#view{store = Store}, Position) ->
    roost_walk:page(Store, Position).


ask(local, View, {keys, Position}) ->
    {ok, {ok, own_page(View, Position)}};
ask(Node, View, Request) ->
    Address = roost_cluster_rpc:address(View),
    Ask = fun() -> roost_cluster_rpc:call(Node, Address, Request, infinity) end,
    Heartbeat = roost_cluster_view:heartbeat(View, Node),
    Task = roost_cluster_task:start(Ask),
    roost_cluster_task:await(Task, roost_cluster_task:deadline(), Heartbeat).


%% A snapshot from before this cache started lacks the changes since. So the restore leaves out the
%% entries that the members' logs have an invalidation for.
-spec restore(#view{}, file:name_all(), roost_import:options()) ->
          {ok, non_neg_integer()} | {error, roost_import:error()}.
restore(#view{store = Store} = View, Path, Options) ->
    IsStale = roost_cluster_items:test(changed_since(roost_snapshot:age(Path), View)),
    roost_import:restore(Store, Path, Options#{existing => keep, is_stale => IsStale}).


changed_since(unknown, _View) ->
    [];
changed_since(Age, #view{relay = Relay} = View) ->
    case roost_cluster_relay_client:ask(Relay, {restoring, Age}, infinity) of
        {is_of_earlier_start, true} -> recent(Age, View);
        _OwnOrGone -> []
    end.


%% After a `clear', the restore takes the snapshot as it is.
recent(Age, #view{relay = Relay} = View) ->
    Own = [ Log
            || [_ | _] = Logs <- [roost_cluster_relay_client:ask(Relay, {recent, Age}, infinity)],
               Log <- Logs ],
    case [ all || {Origin, Items} <- Own, Origin =:= Relay, lists:member(all, Items) ] of
        [] -> lists:append([ Items || {_Origin, Items} <- Own ++ recent_elsewhere(Age, View) ]);
        _Cleared -> []
    end.


recent_elsewhere(Age, #view{clients = Clients} = View) ->
    [ Log
      || Node <- erlang:nodes() -- Clients,
         {ok, {ok, [_ | _] = Logs}} <- [ask(Node, View, {recent, Age})],
         Log <- Logs ].
