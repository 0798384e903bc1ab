%% @private
%% The puts that `defer' holds back, as plain data.
-module(roost_held).

-export([new/0, put/5, keeping/4, find/3, values/4, remove/3, revert/2, keys/1, puts/1]).

-export_type([held/0]).

-include("../base/roost_internal.hrl").

%% The puts are grouped by cache, which is the same whether reached by name or by handle.
-opaque held() :: #{roost:cache() => {roost:cache(), #{roost:key() => put()}}}.
-type put() :: {Called :: integer(), roost:value(), #write{}}.


-spec new() -> held().
new() -> #{}.


-spec put(roost:cache(), roost:key(), roost:value(), #write{}, held()) -> held().
put(Cache, Key, Value, Write, Held) ->
    Put = {erlang:monotonic_time(), Value, Write},
    put_cache(Cache, (of_cache(Cache, Held))#{Key => Put}, Held).


%% Write options in which `keep' stands for what the key's earlier put has, if there is one.
-spec keeping(roost:cache(), roost:key(), #write{}, held()) -> #write{}.
keeping(Cache, Key, #write{ttl = Ttl, tags = Tags} = Write, Held) ->
    case with([Key], of_cache(Cache, Held)) of
        [{_Key, Put}] ->
            Old = aged(Put),
            Write#write{ttl = kept(Ttl, Old#write.ttl), tags = kept(Tags, Old#write.tags)};
        [] ->
            Write
    end.


%% A lifetime runs from the call.
aged({Called, _Value, #write{ttl = Ttl} = Write}) when is_integer(Ttl) ->
    Elapsed = erlang:convert_time_unit(erlang:monotonic_time() - Called, native, millisecond),
    Write#write{ttl = max(0, Ttl - Elapsed)};
aged({_Called, _Value, Write}) ->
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
        [{_Key, {_Called, Value, _Write} = Put}] -> {ok, Value, aged(Put)};
        [] -> error
    end.


%% Puts the held values of some keys in place of those that were `Found' in the cache.
-spec values(roost:cache(), [roost:key()], Found, held()) -> Found
              when Found :: #{roost:key() => roost:value()}.
values(Cache, Keys, Found, Held) ->
    Replace = fun({Key, {_Called, Value, _Write} = Put}, Values) ->
                      case aged(Put) of
                          #write{ttl = 0} -> maps:remove(Key, Values);
                          #write{} -> Values#{Key => Value}
                      end
              end,
    lists:foldl(Replace, Found, with(Keys, of_cache(Cache, Held))).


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


%% Undoes the puts since `Earlier', and none of the removals.
-spec revert(held(), Earlier :: held()) -> held().
revert(Held, Earlier) ->
    Revert = fun(_Label, {_, Puts}, {Cache, Old}) -> {Cache, maps:intersect(Puts, Old)} end,
    maps:intersect_with(Revert, Held, Earlier).


-spec keys(held()) -> [{roost:cache(), [roost:key()]}].
keys(Held) ->
    [ {Cache, maps:keys(Puts)} || {Cache, Puts} <- maps:values(Held) ].


%% In the order of their calls.
-spec puts(held()) -> [{roost:cache(), roost:key(), roost:value(), #write{}}].
puts(Held) ->
    Timed = [ {Called, {Cache, Key, Value, Write}}
              || {Cache, Puts} <- maps:values(Held),
                 {Key, {Called, Value, Write}} <- maps:to_list(Puts) ],
    [ Put || {_Called, Put} <- lists:keysort(1, Timed) ].
