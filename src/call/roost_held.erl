%% @private
%% The puts that `defer' holds back, as plain data.
-module(roost_held).

-export([new/0, put/4, find/3, values/3, remove/3, keeping_tags/3, revert/2, keys/1, puts/1]).

-export_type([held/0]).

-include("../base/roost_internal.hrl").

%% By the label of each cache, so that its name and its handle are one.
-opaque held() :: #{roost:cache() => {roost:cache(), #{roost:key() => put()}}}.
-type put() :: {Order :: integer(), roost:value(), #write{}}.


-spec new() -> held().
new() -> #{}.


-spec put(roost:cache(), [{roost:key(), roost:value()}], #write{}, held()) -> held().
put(Cache, Pairs, Write, Held) ->
    Add = fun({Key, Value}, Puts) ->
                  Order = erlang:unique_integer([monotonic]),
                  Puts#{Key => {Order, Value, keeping(Write, maps:find(Key, Puts))}}
          end,
    put_cache(Cache, lists:foldl(Add, of_cache(Cache, Held), Pairs), Held).


keeping(#write{ttl = Ttl, tags = Tags} = Write, {ok, {_Order, _Value, Old}}) ->
    Write#write{ttl = kept(Ttl, Old#write.ttl), tags = kept(Tags, Old#write.tags)};
keeping(Write, error) ->
    Write.


kept(keep, Old) -> Old;
kept(Given, _Old) -> Given.


of_cache(_Cache, Held) when map_size(Held) =:= 0 ->
    #{};
of_cache(Cache, Held) ->
    element(2, maps:get(roost_store:label(Cache), Held, {Cache, #{}})).


put_cache(Cache, Puts, Held) when map_size(Puts) =:= 0 ->
    maps:remove(roost_store:label(Cache), Held);
put_cache(Cache, Puts, Held) ->
    Held#{roost_store:label(Cache) => {Cache, Puts}}.


-spec find(roost:cache(), roost:key(), held()) -> {ok, roost:value(), #write{}} | error.
find(Cache, Key, Held) ->
    case with([Key], of_cache(Cache, Held)) of
        [{_Key, {_Order, Value, Write}}] -> {ok, Value, Write};
        [] -> error
    end.


-spec values(roost:cache(), [roost:key()], held()) -> #{roost:key() => roost:value()}.
values(Cache, Keys, Held) ->
    maps:from_list([ {Key, Value} || {Key, {_, Value, _}} <- with(Keys, of_cache(Cache, Held)) ]).


with(_Keys, Puts) when map_size(Puts) =:= 0 -> [];
with(Keys, Puts) -> maps:to_list(maps:with(lists:filter(fun roost_term:is_key/1, Keys), Puts)).


%% Drops the puts whose entries a removal would have removed.
-spec remove(roost:cache(), roost_operation:operation(), held()) -> held().
remove(_Cache, _Removal, Held) when map_size(Held) =:= 0 ->
    Held;
remove(Cache, Removal, Held) ->
    Puts = of_cache(Cache, Held),
    put_cache(Cache, maps:without(removed(Removal, Puts), Puts), Held).


removed({delete, Key, Spared}, Puts) ->
    removed({delete_many, [Key], Spared}, Puts);
removed({delete_many, Keys, _Spared}, Puts) ->
    [ Key || {Key, _Put} <- with(Keys, Puts) ];
removed({delete_tag, Tag, _Spared}, Puts) ->
    [ Key
      || {Key, {_, _, #write{tags = [_ | _] = Tags}}} <- maps:to_list(Puts),
         lists:member(Tag, Tags) ];
removed({delete_where, Test, _Spared}, Puts) ->
    roost_walk:pick(Test, maps:keys(Puts));
removed({clear, _Spared}, Puts) ->
    maps:keys(Puts).


%% The keys whose puts a removal reaches if it removes their stored entries, whose tags they keep.
-spec keeping_tags(roost:cache(), roost_operation:operation(), held()) -> [roost:key()].
keeping_tags(Cache, {delete_tag, _Tag, _Spared}, Held) ->
    [ Key || {Key, {_, _, #write{tags = keep}}} <- maps:to_list(of_cache(Cache, Held)) ];
keeping_tags(_Cache, _Removal, _Held) ->
    [].


%% Undoes the puts since `Earlier', and none of the removals.
-spec revert(held(), Earlier :: held()) -> held().
revert(Held, Earlier) ->
    Revert = fun(_Label, {_, Puts}, {Cache, Old}) -> {Cache, maps:intersect(Puts, Old)} end,
    maps:intersect_with(Revert, Held, Earlier).


-spec keys(held()) -> [{roost:cache(), [roost:key()]}].
keys(Held) ->
    [ {Cache, maps:keys(Puts)} || {Cache, Puts} <- maps:values(Held) ].


%% The operations that make them.
-spec puts(held()) -> [{roost:cache(), roost_operation:operation()}].
puts(Held) ->
    [ {Cache, {put_many, Pairs, Write}}
      || {Cache, Puts} <- maps:values(Held), {Write, Pairs} <- maps:to_list(by_options(Puts)) ].


by_options(Puts) ->
    InOrder = lists:keysort(2, maps:to_list(Puts)),
    maps:groups_from_list(fun({_Key, {_Order, _Value, Write}}) -> Write end,
                          fun({Key, {_Order, Value, _Write}}) -> {Key, Value} end,
                          InOrder).
