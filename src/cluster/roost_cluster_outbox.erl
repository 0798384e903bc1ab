%% @private
%% The *outbox* is the table where writers leave invalidations for their relay, which drains it into
%% its logs. It never makes a writer wait.
-module(roost_cluster_outbox).

-export([new/0, post/3, drain/1, close/1, has_written/1]).

-export_type([outbox/0]).

-include("roost_cluster.hrl").

-opaque outbox() :: {ets:table(), atomics:atomics_ref()}.

%% Which of the relay's two logs an invalidation is for.
-type kind() :: shared | private.

%% The outbox's counters.
-define(BYTES,        1).
-define(IS_CLOSED,    2).
-define(IS_ANNOUNCED, 3).

-define(MOST_BYTES,     (256 * 1024 * 1024)).
-define(OVERHEAD_BYTES, 96).


-spec new() -> outbox().
new() ->
    {ets:new(?MODULE, [public, {write_concurrency, true}]), atomics:new(3, [])}.


%% If the outbox has gone with its relay, the next relay will report a gap.
-spec post(#view{}, kind(), roost_cluster_items:effect()) -> ok.
post(_View, _Kind, none) ->
    ok;
post(#view{store = Store} = View, Kind, Effect) ->
    case try_post(View, Kind, Effect) of
        true ->
            ok;
        false ->
            _ = try_post(roost_cluster_view:of_cache(Store), Kind, Effect),
            ok
    end.


try_post(#view{outbox = {Table, Counters}, relay = Relay} = View, Kind, Effect) ->
    announce(View),
    try
        insert(Table, Counters, Relay, {Kind, encode(Effect, atomics:get(Counters, ?BYTES))})
    catch
        error:badarg -> false
    end.


%% Peers ignore the loss of a node that never wrote. So a node's first write tells them directly, in
%% case the node dies before its relay has run.
announce(#view{outbox = {_Table, Counters}, relay = Relay, peers = Peers, mode = Mode} = View) ->
    case atomics:get(Counters, ?IS_ANNOUNCED) of
        0 ->
            roost_cluster_checkpoint:note_written(View),
            _ = [ erlang:send(Peer, {writing, Relay}, [noconnect, nosuspend])
                  || Mode =:= invalidate, {Peer, _Standing} <- maps:values(Peers) ],
            atomics:put(Counters, ?IS_ANNOUNCED, 1);
        1 ->
            ok
    end.


-spec has_written(outbox()) -> boolean().
has_written({_Table, Counters}) -> atomics:get(Counters, ?IS_ANNOUNCED) =:= 1.


encode(all, _Bytes) -> all;
encode(_Effect, Bytes) when Bytes > ?MOST_BYTES -> lost;
encode(Effect, _Bytes) -> term_to_binary(Effect).


%% An item that is in the outbox has not been sent yet, so it covers this write too.
insert(Table, Counters, Relay, {_Kind, Item} = Entry) ->
    Bytes = bytes(Item),
    IsNew = ets:insert_new(Table, {Entry}),
    case IsNew andalso atomics:add_get(Counters, ?BYTES, Bytes) of
        Bytes -> roost_cluster_relay_client:wake(Relay);
        _NotFirst -> ok
    end,
    atomics:get(Counters, ?IS_CLOSED) =:= 0.


bytes(Item) when is_binary(Item) -> ?OVERHEAD_BYTES + byte_size(Item);
bytes(_AllOrLost) -> ?OVERHEAD_BYTES.


%% Removes and gives all that was posted before the call.
-spec drain(outbox()) -> [{kind(), roost_protocol_log:item() | lost}].
drain({Table, Counters}) ->
    atomics:put(Counters, ?BYTES, 0),
    case ets:info(Table, size) of
        0 -> [];
        _ -> [ Entry || {Entry} <- ets:tab2list(Table), ets:delete(Table, Entry) ]
    end.


%% Makes later posts fail, so that none is left behind by the last drain.
-spec close(outbox()) -> ok.
close({_Table, Counters}) ->
    atomics:put(Counters, ?IS_CLOSED, 1).
