%% @private
%% Invalidations as they are logged and sent, and what they do to a store.
-module(roost_cluster_items).

-export([effect/2, remove/2, set/1, spare/2]).

-export_type([effect/0, set/0]).

-include("../base/roost_internal.hrl").

%% `hidden' removes the entries that a gap has hidden.
-type effect() :: roost_operation:invalidation() | hidden.

-opaque set() :: #{effect() => []}.


%% What a step that gave `Result' has made stale elsewhere, if other nodes can hold that at all.
-spec effect(roost_operation:operation(), Result :: term()) -> roost_operation:invalidation().
effect(Step, Result) ->
    Effect = roost_operation:invalidation(Step, Result),
    case roost_term:is_key(Effect) of
        true -> Effect;
        false -> none
    end.


%% Removals can be applied in any order.
-spec remove(roost_store:store(), [roost_protocol_log:item()]) -> ok.
remove(Store, Items) ->
    lists:foreach(fun(Item) -> roost_store:call_running(Store, removal(decode(Item))) end, Items).


removal({sparing, Spared, Effect}) -> roost_operation:sparing(Spared, removal(Effect));
removal(all) -> {clear, nothing};
removal(hidden) -> {hiding, discard};
removal({key, Key}) -> {delete, Key, nothing};
removal({tag, Tag}) -> {delete_tag, Tag, nothing}.


decode(all) -> all;
decode(Item) -> binary_to_term(Item).


-spec set([roost_protocol_log:item()]) -> set().
set(Items) -> maps:from_keys([ in_full(decode(Item)) || Item <- Items ], []).


in_full({sparing, _Spared, Effect}) -> Effect;
in_full(Effect) -> Effect.


%% Those steps of a restore whose entries none of the invalidations would remove.
-spec spare([roost_operation:step()], set()) -> [roost_operation:step()].
spare(Steps, Set) when map_size(Set) =:= 0 ->
    Steps;
spare(Steps, Set) ->
    [ Step
      || {put_saved, Key, _Value, #write{tags = Tags}, _Uses, _Age} = Step <- Steps,
         Effects <- [[all, {key, Key} | [ {tag, Tag} || Tag <- Tags ]]],
         map_size(maps:with(Effects, Set)) =:= 0 ].
