%% @private
%% The entries of a hand-off, from one node's store into another's.
-module(roost_cluster_entries).

-export([pack/2, store/5]).

-include("roost_cluster.hrl").

-define(LARGEST_ENTRY, (1 bsl 30)).


%% The fields that carry them in a push. Under `partition' they leave this node.
-spec pack(#view{}, [roost:key()]) -> #{entries := [tuple()], packed_at := integer()}.
pack(#view{mode = Mode, store = Store}, Keys) ->
    PackedAt = os:system_time(millisecond),
    Entries = roost_walk:entries(Store, lists:uniq(Keys)),
    _ = [ roost_store:call_running(Store, {delete, Key, nothing})
          || Mode =:= partition, Key <- Keys ],
    #{entries => lists:filter(fun is_sendable/1, Entries), packed_at => PackedAt}.


is_sendable(Entry) ->
    roost_term:wire_bytes(Entry, ?LARGEST_ENTRY) =< ?LARGEST_ENTRY.


%% `Missed' are the invalidations that their sender had not applied, and the fill sees later ones.
-spec store(#view{}, roost_nif:fill(), map(), [roost_protocol_log:item()], roost_structs:sieve()) ->
          roost_structs:sieve().
store(#view{mode = Mode, store = Store}, Fill, Push, Missed, Sieve) ->
    #{entries := Entries, packed_at := PackedAt} = Push,
    Live = roost_snapshot:steps(PackedAt, Entries),
    Valid = roost_cluster_items:spare(Live, roost_cluster_items:set(Missed)),
    {Unchanged, Later} = roost_structs:sift(Valid, Sieve),
    _ = case Mode of
            partition -> put_all(lists:reverse(Unchanged), Store, Fill);
            invalidate -> put_in_free_room(missing(lists:reverse(Unchanged), Store), Store, Fill)
        end,
    Later.


missing(Steps, Store) ->
    [ Step || Step <- Steps, roost_store:call(Store, {ttl, roost_operation:key(Step)}) =:= error ].


put_all(Steps, Store, Fill) ->
    lists:foreach(fun(Step) -> roost_fill:put_saved(Store, Fill, Step) end, Steps).


%% A copy comes best first, so its later entries must not push out its earlier ones.
put_in_free_room(Steps, Store, Fill) ->
    case {fits(Steps, roost_store:call(Store, stats)), Steps} of
        {true, _} ->
            put_all(Steps, Store, Fill);
        {false, [_, _ | _]} ->
            {Better, Worse} = lists:split(length(Steps) div 2, Steps),
            put_in_free_room(Better, Store, Fill),
            put_in_free_room(Worse, Store, Fill);
        {false, _One} ->
            ok
    end.


fits(Steps, #{entries := Entries, max_entries := MostEntries, bytes := Bytes, max_bytes := Most}) ->
    Entries + length(Steps) =< MostEntries andalso
    (Most =:= infinity orelse Bytes + roost_term:wire_bytes(Steps, Most) =< Most).
