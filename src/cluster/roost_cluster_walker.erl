%% @private
%% The processes that go through a node's entries for a hand-off. They only list keys. The relay
%% moves each batch, and the next waits until that has arrived.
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


%% Under `partition', this walk moves or drops the strays, and drops the tainted entries.
-spec rebalance(#view{}, pos_integer(), map()) -> ok.
rebalance(#view{relay = Relay, store = Store} = View, Number, Plan) ->
    rebalance_from(0, Plan, batch_size(roost_store:call_running(Store, stats)), View),
    tell(Relay, {walked, Number}).


rebalance_from(done, _Plan, _Size, _View) ->
    ok;
rebalance_from(Position, Plan, Size, #view{relay = Relay, store = Store} = View) ->
    case roost_store:call_running(Store, {list, Position, keys}) of
        {Keys, Next} ->
            _ = [ move_or_drop(Relay, To, Batch)
                  || {To, Share} <- maps:to_list(by_owner(Keys, Plan, Relay)),
                     Batch <- split(Share, Size) ],
            rebalance_from(Next, Plan, Size, View);
        stopped ->
            ok
    end.


by_owner(Keys, #{ring := Ring, taints := Taints}, Relay) ->
    ByOwner = maps:groups_from_list(fun(Key) -> roost_ring:owner(Key, Ring) end, Keys),
    Own = maps:get(Relay, ByOwner, []),
    ByOwner#{Relay => [ Key || Key <- Own, roost_ring:is_any_owner(Key, Taints) ]}.


%% Once the relay has given up on a member, it drops the entries that were meant for that member.
move_or_drop(Relay, To, Keys) ->
    case move(Relay, To, Keys, roost_deadline:in(?TIMEOUT)) of
        ok ->
            ok;
        error ->
            tell(Relay, {give_up, To}),
            move_or_drop(Relay, To, Keys)
    end.


move(Relay, To, Keys, Deadline) ->
    Answer = ask(Relay, {move, To, Keys}, roost_cluster_task:timeout()),
    case {Answer, roost_deadline:time_left(Deadline)} of
        {ok, _} ->
            ok;
        {moved, Left} when Left > 0 ->
            timer:sleep(?PAUSE),
            move(Relay, To, Keys, Deadline);
        _RefusedOrSilent ->
            error
    end.


%% Under `invalidate', this walk sends a new member the entries that this node values most.
-spec copy(#view{}, pid(), map()) -> ok.
copy(#view{relay = Relay, store = Store}, To, Bounds) ->
    _ = case roost_store:call_running(Store, stats) of
            stopped -> ok;
            Stats -> send_all(split(best(Store, Stats, Bounds), batch_size(Stats)), Relay, To)
        end,
    tell(Relay, {copied, To}).


%% The newcomer may pack entries more tightly than this node, and drops what does not fit.
best(Store, #{entries := Entries} = Stats, #{max_entries := MostEntries, max_bytes := MostBytes}) ->
    ByBytes = [ 2 * MostBytes div mean_bytes(Stats) || is_integer(MostBytes) ],
    case roost_store:call_running(Store, {top, lists:min([Entries, MostEntries | ByBytes])}) of
        stopped -> [];
        Ranked -> [ Key || #{key := Key} <- Ranked ]
    end.


send_all(Batches, Relay, To) ->
    lists:all(fun(Keys) -> move(Relay, To, Keys, roost_deadline:in(0)) =:= ok end, Batches).


batch_size(stopped) -> 1;
batch_size(Stats) -> max(1, min(?BATCH_KEYS, ?BATCH_BYTES div mean_bytes(Stats))).


mean_bytes(#{entries := Entries, bytes := Bytes}) -> max(1, Bytes div max(1, Entries)).


split([], _Size) ->
    [];
split(Keys, Size) ->
    Batch = lists:sublist(Keys, Size),
    [Batch | split(lists:nthtail(length(Batch), Keys), Size)].
