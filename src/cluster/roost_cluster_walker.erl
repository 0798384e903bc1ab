%% @private
%% The processes that go through a node's entries for a hand-off. They only list keys, a page at a
%% time. The relay moves each batch, and the next waits until that has arrived.
-module(roost_cluster_walker).

-export([rebalance/3, copy/3]).

-include("roost_cluster.hrl").

-import(roost_cluster_relay_client, [ask/3, tell/2]).

%% A batch stays well under the 1 MiB at which a connection holds up its senders.
-define(BATCH_BYTES, (64 * 1024)).
-define(BATCH_KEYS,  256).

%% How long a member may go on refusing a batch, as it does while it disagrees about the ring.
-define(TIMEOUT, 2000).
-define(PAUSE,   5).

%% How often a batch that waits for a frozen node is tried.
-define(FROZEN_PAUSE, 50).

%% A copy ranks only this many entries, since that takes memory for each.
-define(MOST_RANKED, 10000).


%% Under `partition', this walk moves or drops the strays, and drops the tainted entries. What has
%% to wait for a frozen node is passed over, and gets a walk of its own later.
-spec rebalance(#view{}, pos_integer(), map()) -> ok.
rebalance(#view{relay = Relay, store = Store} = View, Number, Plan) ->
    %% The relay answers once the writes of the earlier ring have ended, which may add keys.
    _ = ask(Relay, {move, Relay, []}, infinity),
    Size = batch_size(roost_store:call_running(Store, stats)),
    Move = fun(Keys, Waiting) ->
                   Batches = [ {To, Batch}
                               || {To, Share} <- maps:to_list(by_owner(Keys, Plan, Relay)),
                                  Batch <- split(Share, Size) ],
                   Offer = fun(Batch, Acc) -> offer(View, Batch, Acc) end,
                   {next, lists:foldl(Offer, Waiting, Batches)}
           end,
    case fold_pages(Store, 0, Move, []) of
        [] ->
            tell(Relay, {walked, Number});
        Waiting ->
            await_any(View, Waiting),
            rebalance(View, Number, Plan)
    end.


fold_pages(_Store, done, _Fun, Acc) ->
    Acc;
fold_pages(Store, Position, Fun, Acc) ->
    case roost_store:call_running(Store, {list, Position, keys}) of
        {Keys, Next} ->
            case Fun(Keys, Acc) of
                {next, More} -> fold_pages(Store, Next, Fun, More);
                {stop, Last} -> Last
            end;
        stopped ->
            Acc
    end.


by_owner(Keys, #{ring := Ring, taints := Taints}, Relay) ->
    ByOwner = maps:groups_from_list(fun(Key) -> roost_ring:owner(Key, Ring) end, Keys),
    Own = maps:get(Relay, ByOwner, []),
    ByOwner#{Relay => [ Key || Key <- Own, roost_ring:is_any_owner(Key, Taints) ]}.


%% `Waiting' has one batch for each member that can take none now.
offer(View, {To, _Keys} = Batch, Waiting) ->
    case lists:keymember(To, 1, Waiting) orelse move(View, Batch, roost_deadline:in(?TIMEOUT)) of
        true -> Waiting;
        false -> [Batch | Waiting]
    end.


await_any(View, Waiting) ->
    timer:sleep(?FROZEN_PAUSE),
    case lists:any(fun(Batch) -> move(View, Batch, roost_deadline:in(?TIMEOUT)) end, Waiting) of
        true -> ok;
        false -> await_any(View, Waiting)
    end.


%% Gives false if a frozen node may be why the batch can't go. Once the relay has given up on a
%% member, it drops the entries that were meant for that member.
move(#view{relay = Relay} = View, {To, Keys} = Batch, Deadline) ->
    Answer = ask(Relay, {move, To, Keys}, ?TIMEOUT),
    IsLate = Answer =:= moved andalso roost_deadline:time_left(Deadline) =:= 0,
    case Answer =:= ok orelse {silent(View), IsLate} of
        true ->
            true;
        {[], true} ->
            tell(Relay, {give_up, To}),
            move(View, Batch, roost_deadline:in(?TIMEOUT));
        {Silent, _} ->
            timer:sleep(?PAUSE),
            not (IsLate orelse lists:member(To, Silent)) andalso move(View, Batch, Deadline)
    end.


%% A relay that is ending has withdrawn its view.
silent(#view{id = Id}) ->
    [ Member || #view{} = View <- [roost_cluster_view:find(Id)], Member <- silent_in(View) ].


silent_in(#view{peers = Peers, heartbeats = Heartbeats, unmet = Unmet}) ->
    Unmet ++
    [ Peer
      || {Node, {Peer, Standing}} <- maps:to_list(Peers),
         Standing =:= stalled orelse roost_cluster_heartbeat:is_silent(map_get(Node, Heartbeats)) ].


%% Under `invalidate', this walk sends a new member the entries that this node values most, and then
%% as many others as may fit.
-spec copy(#view{}, pid(), map()) -> ok.
copy(#view{relay = Relay, store = Store} = View, To, Bounds) ->
    _ = [ copy(View, To, room(Stats, Bounds), batch_size(Stats))
          || #{} = Stats <- [roost_store:call_running(Store, stats)] ],
    tell(Relay, {copied, To}).


copy(#view{relay = Relay, store = Store}, To, Room, Size) ->
    IsSent = fun(Keys) -> ask(Relay, {move, To, Keys}, roost_cluster_task:timeout()) =:= ok end,
    Best = best(Store, min(Room, ?MOST_RANKED)),
    Sent = maps:from_keys(Best, []),
    Send = fun(Keys, Left) ->
                   Others = lists:sublist([ Key || Key <- Keys, not is_map_key(Key, Sent) ], Left),
                   case lists:all(IsSent, split(Others, Size)) andalso length(Others) < Left of
                       true -> {next, Left - length(Others)};
                       false -> {stop, 0}
                   end
           end,
    lists:all(IsSent, split(Best, Size)) andalso fold_pages(Store, 0, Send, Room - length(Best)).


%% The newcomer may pack entries more tightly than this node, and drops what does not fit.
room(#{entries := Entries} = Stats, #{max_entries := MostEntries, max_bytes := MostBytes}) ->
    ByBytes = [ 2 * MostBytes div mean_bytes(Stats) || is_integer(MostBytes) ],
    lists:min([2 * Entries, MostEntries | ByBytes]).


best(Store, Count) ->
    [ Key
      || [_ | _] = Top <- [roost_store:call_running(Store, {top, Count})], #{key := Key} <- Top ].


batch_size(stopped) -> 1;
batch_size(Stats) -> max(1, min(?BATCH_KEYS, ?BATCH_BYTES div mean_bytes(Stats))).


mean_bytes(#{entries := Entries, bytes := Bytes}) -> max(1, Bytes div max(1, Entries)).


split([], _Size) ->
    [];
split(Keys, Size) ->
    Batch = lists:sublist(Keys, Size),
    [Batch | split(lists:nthtail(length(Batch), Keys), Size)].
