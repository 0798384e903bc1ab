%% @private
%% A write that a loader or an update's function makes to its own key.
-module(roost_nested).

-export([call/3]).

-include("../base/roost_internal.hrl").

-type perform() :: fun((roost:cache(), roost_operation:operation()) -> term()).


-spec call(roost:cache(), roost_operation:operation(), perform()) -> term().
call(Cache, Operation, Perform) ->
    refuse_in_own_update(Cache, Operation),
    case roost_context:read(#context.loads) of
        [] -> Perform(Cache, Operation);
        _Loads -> in_loader(Cache, Operation, Perform)
    end.


%% Such a write would have the function run again, and so on for ever.
refuse_in_own_update(Cache, Operation) ->
    _ = [ roost_error:misuse("the function of an update or a compute can't call ~ts on its own "
                             "key; return the new value instead",
                             [element(1, Operation)])
          || {Updated, Key} <- roost_context:read(#context.updates),
             builds_on(Key, Operation),
             is_same(Cache, Updated) ],
    ok.


builds_on(Key, {Name, Key, _Value, #write{ttl = Ttl, tags = Tags}})
  when Name =:= put; Name =:= push ->
    Ttl =:= keep orelse Tags =:= keep;
builds_on(Key, {put_many, Pairs, Write}) ->
    lists:any(fun({Own, Value}) -> builds_on(Key, {put, Own, Value, Write}) end, Pairs);
builds_on(Key, Operation) when element(2, Operation) =:= Key ->
    lists:member(element(1, Operation), [incr, update, compute]);
builds_on(_Key, _Operation) ->
    false.


is_same(Cache, Other) ->
    Cache =:= Other orelse roost_store:label(Cache) =:= roost_store:label(Other).


%% The write wins over the load, as any write does. It replaces the loaded value, so it gets the
%% tags and the lifetime of the load.
in_loader(Cache, {Name, Key, Value, Own}, Perform)
  when Name =:= put; Name =:= put_new; Name =:= push ->
    Perform(Cache, {Name, Key, Value, for_key(Cache, Key, Own, Perform)});
in_loader(Cache, {put_many, Pairs, Write} = Operation, Perform) ->
    case lists:partition(fun({Key, _Value}) -> find(Cache, Key) =/= none end, Pairs) of
        {[], _Others} ->
            Perform(Cache, Operation);
        {Own, Others} ->
            Put = fun(Step) -> in_loader(Cache, Step, Perform) end,
            worst(roost_steps:run(Put, {put_many, Own, Write}),
                  Perform(Cache, {put_many, Others, Write}))
    end;
in_loader(Cache, {incr, Key, By, Own}, Perform) ->
    Perform(Cache, {incr, Key, By, for_key(Cache, Key, Own, Perform)});
in_loader(Cache, {update, Key, Default, Fun, Own}, Perform) ->
    Perform(Cache, {update, Key, Default, Fun, for_key(Cache, Key, Own, Perform)});
in_loader(Cache, {compute, Key, Fun}, Perform) ->
    Perform(Cache, {compute, Key, fun(Found) -> decision(Fun(Found), Cache, Key, Perform) end});
in_loader(Cache, Operation, Perform) ->
    Perform(Cache, Operation).


worst({error, {too_large, Some}}, {error, {too_large, More}}) -> {error, {too_large, Some ++ More}};
worst(Result, ok) -> Result;
worst(_Result, Error) -> Error.


decision({put, Value}, Cache, Key, Perform) ->
    decision({put, Value, []}, Cache, Key, Perform);
decision({put, Value, Options}, Cache, Key, Perform) when not is_tuple(Options) ->
    {put, Value, {?WRITE, for_key(Cache, Key, roost_options:amend(Options), Perform)}};
decision(Other, _Cache, _Key, _Perform) ->
    Other.


for_key(Cache, Key, Own, Perform) ->
    case find(Cache, Key) of
        none ->
            Own;
        {Inner, [{Loaded, Keys, OfFetch, Amends} | Outer]} ->
            Amend = fun(OfLoad) -> amend(Cache, Key, merge(Own, OfLoad), Perform) end,
            Load = {Loaded, Keys, OfFetch, [Amend | Amends]},
            roost_context:write(#context.loads, Inner ++ [Load | Outer]),
            merge(Own, OfFetch)
    end.


%% Splits the process's loads at the one of that key.
find(Cache, Key) ->
    Loads = lists:map(fun with_set/1, roost_context:read(#context.loads)),
    roost_context:write(#context.loads, Loads),
    IsOther = fun({Loaded, Keys, _Write, _Amends}) ->
                      not (has_key(Key, Keys) andalso is_same(Cache, Loaded))
              end,
    case lists:splitwith(IsOther, Loads) of
        {_All, []} -> none;
        Split -> Split
    end.


with_set({Cache, [_, _ | _] = Keys, Write, Amends}) ->
    {Cache, maps:from_keys(lists:filter(fun roost_term:is_key/1, Keys), []), Write, Amends};
with_set(Load) ->
    Load.


has_key(Key, [Only]) -> Key =:= Only;
has_key(Key, Set) -> roost_term:is_key(Key) andalso is_map_key(Key, Set).


%% If neither has tags, the entry keeps its old ones, as in a reload.
merge(#write{ttl = Ttl, tags = Own}, #write{tags = OfLoad} = Write) ->
    Tags = case lists:uniq(lists:append([ Given || Given <- [OfLoad, Own], Given =/= keep ])) of
               [] -> keep;
               All -> All
           end,
    #write{ttl = hd([ Ttl || Ttl =/= default ] ++ [Write#write.ttl]), tags = Tags}.


amend(Cache, Key, Write, Perform) ->
    Decide = fun({ok, Value}) -> {put, Value, {?WRITE, Write}};
                (error) -> keep
             end,
    Perform(Cache, {compute, Key, Decide}).
