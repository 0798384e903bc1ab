%% @private
%% Moves the entries of a hand-off from one node's store into another's.
-module(roost_cluster_entries).

-export([pack/2, store/5, drop/2, report_lost/2]).

-include_lib("kernel/include/logger.hrl").

-include("roost_cluster.hrl").

-define(LARGEST_ENTRY, (1 bsl 30)).


%% Gives the fields of a push that carry the entries. Under `partition' the entries leave this node.
-spec pack(#view{}, [roost:key()]) -> #{entries := [tuple()], atom() => term()}.
pack(#view{mode = Mode, store = Store}, Keys) ->
    PackedAt = os:system_time(millisecond),
    Entries = roost_walk:entries(Store, lists:uniq(Keys)),
    _ = [ roost_store:call_running(Store, {delete, Key, nothing})
          || Mode =:= partition, Key <- Keys ],
    Origin = roost_origin:of_batch(Store, Entries),
    #{entries => lists:filter(fun is_sendable/1, Entries), origin => Origin, packed_at => PackedAt}.


is_sendable(Entry) ->
    roost_term:wire_bytes(Entry, ?LARGEST_ENTRY) =< ?LARGEST_ENTRY.


%% Gives how many of the keys had an entry.
-spec drop(#view{}, [roost:key()]) -> non_neg_integer().
drop(#view{store = Store}, Keys) ->
    Held = [ Key || Key <- Keys, {ok, _Left} <- [roost_store:call_running(Store, {ttl, Key})] ],
    _ = [ roost_store:call_running(Store, {delete, Key, nothing}) || Key <- Keys ],
    length(Held).


-spec report_lost(#view{}, non_neg_integer()) -> ok.
report_lost(_View, 0) ->
    ok;
report_lost(#view{store = Store, name = Name}, Count) ->
    _ = roost_store:call_running(Store, {count, lost_entries, Count}),
    ?LOG_WARNING("Roost cache ~tp lost ~w entries that could not be handed to their owner, "
                 "or that another node may have changed",
                 [Name, Count]).


%% `Missed' are the invalidations that the sender had not applied. The fill sees later ones.
-spec store(#view{}, roost_nif:fill(), map(), [roost_protocol_log:item()], roost_import:import()) ->
          roost_import:import().
store(#view{mode = Mode, store = Store}, Fill, Push, Missed, Import) ->
    Batch = {map_get(packed_at, Push), map_get(origin, Push), map_get(entries, Push)},
    Options = #{from => node, fill => Fill, is_stale => roost_cluster_items:test(Missed)},
    Copying = #{existing => keep, put => fun(Steps) -> put_in_free_room(Steps, Store) end},
    case Mode of
        partition -> roost_import:add(Store, Batch, Options, Import);
        invalidate -> roost_import:add(Store, Batch, maps:merge(Options, Copying), Import)
    end.


%% A copy brings its most valuable entries first, so later ones must not evict earlier ones.
put_in_free_room(Steps, Store) ->
    case {fits(Steps, roost_store:call(Store, stats)), Steps} of
        {true, _} ->
            [ roost_store:call(Store, Step) || Step <- Steps ];
        {false, [_, _ | _]} ->
            {Better, Worse} = lists:split(length(Steps) div 2, Steps),
            First = put_in_free_room(Better, Store),
            First ++ put_in_free_room(Worse, Store);
        {false, _One} ->
            []
    end.


fits(Steps, #{entries := Entries, max_entries := MostEntries, bytes := Bytes, max_bytes := Most}) ->
    Entries + length(Steps) =< MostEntries andalso
    (Most =:= infinity orelse Bytes + roost_term:wire_bytes(Steps, Most) =< Most).
