%% @private
%% Calls on lists of keys. They loop here, where the scheduler can interrupt them.
-module(roost_batch).

-export([get/2, put/3, delete/2, keys/1]).

-include("roost_internal.hrl").


-spec get(roost:cache(), term()) -> #{roost:key() => roost:value()}.
get(Cache, Keys) ->
    Handle = roost_lifecycle:handle(Cache),
    case roost_cluster:mode(Handle) of
        partition -> roost_partition:get_many(Handle, keys(Keys));
        _ -> maps:from_list([ {Key, Value} || Key <- keys(Keys), {ok, Value} <- [roost:lookup(Handle, Key)] ])
    end.


-spec put(roost:cache(), term(), roost_options:write()) -> ok | {error, unavailable | {too_large, [roost:key()]}}.
put(Cache, Pairs, Options) ->
    Handle = roost_lifecycle:handle(Cache),
    case roost_cluster:mode(Handle) of
        partition -> roost_partition:put_many(Handle, pairs(Pairs), Options);
        _ -> put_each(Handle, Pairs, Options)
    end.


put_each(Handle, Pairs, {Ttl, Tags}) ->
    Put = fun(Key, Value) -> roost_native:call(put_with, [Handle, Key, Value, Ttl, Tags]) end,
    case [ Key || {Key, Value} <- pairs(Pairs), Put(Key, Value) =/= ok ] of
        [] -> ok;
        TooLarge -> {error, {too_large, TooLarge}}
    end.


-spec delete(roost:cache(), term()) -> ok | {error, unavailable}.
delete(Cache, Keys) ->
    Handle = roost_lifecycle:handle(Cache),
    case roost_cluster:mode(Handle) of
        partition -> roost_partition:delete_many(Handle, keys(Keys));
        _ -> lists:foreach(fun(Key) -> roost:delete(Handle, Key) end, keys(Keys))
    end.


%% Checks the whole list first, so that a call that raises has changed nothing.
-spec keys(term()) -> [roost:key()].
keys(Keys) when ?IS_PROPER_LIST(Keys) -> Keys;
keys(Other) -> roost_error:expected("the keys", "a proper list", Other).


pairs(Pairs) when is_map(Pairs) ->
    maps:to_list(Pairs);
pairs(Pairs) when ?IS_PROPER_LIST(Pairs) ->
    lists:foreach(fun({_Key, _Value}) -> ok;
                     (Other) -> roost_error:expected("each pair", "{Key, Value}", Other)
                  end,
                  Pairs),
    Pairs;
pairs(Other) ->
    roost_error:expected("the pairs", "a proper list of {Key, Value}, or a map", Other).
