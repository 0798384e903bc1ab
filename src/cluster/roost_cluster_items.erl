%% @private
%% An *item* is an invalidation as it is logged and sent. This module makes items, and applies them
%% to a store.
-module(roost_cluster_items).

-export([effect/2, remove/2, test/1]).

-export_type([effect/0]).

%% `hidden' removes the entries that a gap has hidden.
-type effect() :: roost_operation:invalidation() | hidden.


%% The items for what a step that gave `Result' has made stale, if other nodes can hold that.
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


%% Gives the test of whether one of the invalidations would remove a key that has those tags.
-spec test([roost_protocol_log:item()]) -> fun((roost:key(), [term()]) -> boolean()).
test([]) ->
    fun(_Key, _Tags) -> false end;
test(Items) ->
    Set = maps:from_keys([ in_full(decode(Item)) || Item <- Items ], []),
    IsListed = fun(Effect) -> is_map_key(Effect, Set) end,
    fun(Key, Tags) -> lists:any(IsListed, [all, {key, Key} | [ {tag, Tag} || Tag <- Tags ]]) end.


in_full({sparing, _Spared, Effect}) -> Effect;
in_full(Effect) -> Effect.
