%% @private
%% Invalidations as they are logged and sent, and what they do to a store.
-module(roost_cluster_items).

-export([effect/2, is_storable/1, remove/2, set/1, spare/2]).

-export_type([effect/0, set/0]).

-include("../base/roost_internal.hrl").

%% `hidden' removes the entries that a gap has hidden.
-type effect() :: roost_operation:invalidation() | hidden.

-opaque set() :: #{effect() => []}.

%% By roost_term:wire_bytes/2, more than any term that packs into the 1 MiB of a key.
-define(LARGEST_KEY, (128 * 1024 * 1024)).


%% What a step that gave `Result' has made stale elsewhere, if other nodes can hold that at all.
-spec effect(roost_operation:operation(), Result :: term()) -> roost_operation:invalidation().
effect(Step, Result) ->
    case roost_operation:invalidation(Step, Result) of
        {_KeyOrTag, Term} = Effect -> if_storable(Term, Effect);
        AllOrNone -> AllOrNone
    end.


if_storable(Term, Effect) ->
    case is_storable(Term) of
        true -> Effect;
        false -> none
    end.


%% False for a key or a tag that no cache can hold, and that it is not safe to hash or send.
-spec is_storable(term()) -> boolean().
is_storable(Term) ->
    roost_term:wire_bytes(Term, ?LARGEST_KEY) =< ?LARGEST_KEY.


%% Removals can be applied in any order.
-spec remove(roost_store:store(), [roost_protocol_log:item()]) -> ok.
remove(Store, Items) ->
    lists:foreach(fun(Item) -> roost_store:call_running(Store, removal(decode(Item))) end, Items).


removal(all) -> clear;
removal(hidden) -> {hiding, discard};
removal({key, Key}) -> {delete, Key};
removal({tag, Tag}) -> {delete_tag, Tag}.


decode(all) -> all;
decode(Item) -> binary_to_term(Item).


-spec set([roost_protocol_log:item()]) -> set().
set(Items) -> maps:from_keys(lists:map(fun decode/1, Items), []).


%% Those steps of a restore whose entries none of the invalidations would remove.
-spec spare([roost_operation:step()], set()) -> [roost_operation:step()].
spare(Steps, Set) when map_size(Set) =:= 0 ->
    Steps;
spare(Steps, Set) ->
    [ Step
      || {put_saved, Key, _Value, #write{tags = Tags}, _Uses, _Age} = Step <- Steps,
         Effects <- [[all, {key, Key} | [ {tag, Tag} || Tag <- Tags ]]],
         map_size(maps:with(Effects, Set)) =:= 0 ].
