%% @private
%% Keeps a process's uncommitted data out of the caches while it is inside a database transaction.
%% Its puts are held back until the end, and its removals are made at once and again at the end.
-module(roost_defer).

-export([run/2, call/3, as_read/2]).

-export_type([state/0]).

-include("../base/roost_internal.hrl").

-record(defer, {
          held = roost_held:new() :: roost_held:held(),
          repeats :: roost_repeat:repeats()
         }).

-opaque state() :: #defer{}.

-define(IS_ERROR(Result), (element(1, Result) =:= error)).


-spec run(fun(() -> Result), roost_repeat:perform()) -> Result.
run(Fun, Perform) ->
    Outer = roost_context:read(#context.defers),
    _ = [ put_state(#defer{repeats = roost_repeat:new(Perform)}) || Outer =:= [] ],
    try Fun() of
        Result when ?IS_ERROR(Result) ->
            leave(Outer, failed),
            Result;
        Result ->
            leave(Outer, committed),
            Result
    catch
        Class:Reason:Stacktrace ->
            leave(Outer, failed),
            erlang:raise(Class, Reason, Stacktrace)
    end.


leave(Outer, Ending) ->
    _ = [ leave(Outer, Ending, State) || State <- roost_context:read(#context.defers) ],
    ok.


leave([], Ending, #defer{held = Held, repeats = Repeats}) ->
    roost_context:write(#context.defers, []),
    case Ending of
        committed -> roost_repeat:finish(roost_held:puts(Held), Repeats);
        failed -> roost_repeat:finish([], doubt(Held, Repeats))
    end;
leave([_Outer], committed, _State) ->
    ok;
leave([#defer{held = Earlier}], failed, #defer{held = Held, repeats = Repeats}) ->
    put_state(#defer{held = roost_held:revert(Held, Earlier), repeats = doubt(Held, Repeats)}).


%% The function may have failed after its commit. A loaded value of a key that it put is old then.
doubt(Held, Repeats) ->
    Add = fun({Cache, Keys}, Acc) -> roost_repeat:add(Cache, {delete_many, Keys, written}, Acc) end,
    lists:foldl(Add, Repeats, roost_held:keys(Held)).


state() ->
    hd(roost_context:read(#context.defers)).


put_state(State) ->
    roost_context:write(#context.defers, [State]).


%% Makes an operation inside `defer'.
-spec call(roost:cache(), roost_operation:operation(), roost_repeat:perform()) -> term().
call(Cache, Operation, Perform) ->
    %% Raises if there is no such cache.
    _ = roost_store:handle(Cache),
    _ = roost_sandbox:check_outsider(Cache, Operation),
    case {Operation, roost_operation:classify(Operation)} of
        {{push, _Key, _Value, _Write}, _} ->
            roost_error:misuse("push can't be used inside defer, since nothing is evicted before "
                               "that ends; use put",
                               []);
        {{Fetch, Keys, #request{} = Request}, _} ->
            roost_disabled:call(Cache, {Fetch, Keys, Request#request{cache = Cache}});
        {_, {load, _Keys}} ->
            roost_disabled:call(Cache, Operation);
        {{get_many, Keys}, _} ->
            maps:merge(Perform(Cache, Operation), roost_held:values(Cache, Keys, held()));
        {{put_many, Pairs, Write}, _} ->
            hold(Cache, Pairs, Write, Perform);
        {{put, Key, Value, Write}, _} ->
            for_one(hold(Cache, [{Key, Value}], Write, Perform));
        {_, {_Access, {key, Key}}} ->
            on_key(roost_held:find(Cache, Key, held()), Cache, Operation, Perform);
        {_, {remove, _Several}} ->
            remove(Cache, Operation, Perform);
        _ ->
            Perform(Cache, Operation)
    end.


held() ->
    (state())#defer.held.


for_one({error, {too_large, _Keys}}) -> {error, too_large};
for_one(Result) -> Result.


hold(Cache, Pairs, #write{ttl = 0}, Perform) ->
    remove(Cache, {delete_many, [ Key || {Key, _Value} <- Pairs ], nothing}, Perform);
hold(Cache, Pairs, Write, Perform) ->
    Fits = fun({Key, Value}) -> roost_store:call(Cache, {fits, Key, Value, Write}) =:= ok end,
    {Fitting, Others} = lists:partition(Fits, Pairs),
    #defer{held = Held, repeats = Repeats} = state(),
    IfKilled = {delete_many, [ Key || {Key, _Value} <- Fitting ], written},
    put_state(#defer{
                held = roost_held:put(Cache, Fitting, Write, Held),
                repeats = roost_repeat:add_if_killed(Cache, IfKilled, Repeats)
               }),
    case [ Key || {Key, _Value} <- Others ] of
        [] ->
            ok;
        TooLarge ->
            _ = remove(Cache, {delete_many, TooLarge, nothing}, Perform),
            {error, {too_large, TooLarge}}
    end.


on_key(_Held, Cache, {delete, _Key, _Spared} = Removal, Perform) ->
    remove(Cache, Removal, Perform);
on_key(error, Cache, {take, Key} = Take, Perform) ->
    repeat(Cache, {delete, Key, written}),
    Perform(Cache, Take);
on_key(error, Cache, {expire, Key, 0} = Expire, Perform) ->
    repeat(Cache, {delete, Key, atomic}),
    Perform(Cache, Expire);
on_key(error, Cache, {compute, Key, Fun}, Perform) ->
    compute(Cache, Key, Fun, Perform);
on_key(error, Cache, Operation, Perform) ->
    Perform(Cache, Operation);
on_key({ok, _Value, _Write}, Cache, Operation, Perform) ->
    Step = fun(Next) ->
                   Held = roost_held:find(Cache, roost_operation:key(Next), held()),
                   on_held(Next, Held, Cache, Perform)
           end,
    roost_steps:run(Step, Operation).


%% Only the function's last run counts.
compute(Cache, Key, Fun, Perform) ->
    HasDeleted = atomics:new(1, []),
    Watched = fun(Found) ->
                      Decision = Fun(Found),
                      atomics:put(HasDeleted, 1, length([ yes || Decision =:= delete ])),
                      Decision
              end,
    Result = Perform(Cache, {compute, Key, Watched}),
    _ = [ repeat(Cache, {delete, Key, atomic}) || atomics:get(HasDeleted, 1) =:= 1 ],
    Result.


%% A step on a key whose put is held back works on that put. An update's function may have removed
%% it.
on_held({peek_version, _Key, _Token}, error, _Cache, _Perform) ->
    error;
on_held({peek_version, _Key, _Token}, {ok, Value, _Write}, _Cache, _Perform) ->
    {ok, Value, held};
on_held({swap, Key, _Value, _Write, _Version, delete, _Token}, _Held, Cache, Perform) ->
    remove(Cache, {delete, Key, nothing}, Perform);
on_held({swap, Key, Value, Write, _Version, _Put, _Token}, _Held, Cache, Perform) ->
    for_one(hold(Cache, [{Key, Value}], Write, Perform));
on_held({Read, _Key}, {ok, Value, _Write}, _Cache, _Perform) when Read =:= lookup; Read =:= peek ->
    {ok, Value};
on_held({ttl, _Key} = Step, {ok, _Value, #write{ttl = Ttl}}, Cache, Perform) ->
    case Ttl =:= keep andalso Perform(Cache, Step) of
        {ok, Left} -> {ok, Left};
        _ when Ttl =:= keep; Ttl =:= default -> {ok, roost_store:setting(Cache, ttl)};
        _ -> {ok, Ttl}
    end;
on_held({put_new, _Key, _Value, _Write}, _Held, _Cache, _Perform) ->
    {error, exists};
on_held({expire, Key, Ttl}, {ok, Value, Write}, Cache, Perform) ->
    for_one(hold(Cache, [{Key, Value}], Write#write{ttl = Ttl}, Perform));
on_held({take, Key}, {ok, Value, _Write}, Cache, Perform) ->
    _ = remove(Cache, {delete, Key, nothing}, Perform),
    {ok, Value}.


remove(Cache, Removal, Perform) ->
    repeat(Cache, roost_operation:sparing(atomic, Removal)),
    IsStored = fun(Key) -> Perform(Cache, {ttl, Key}) =/= error end,
    Heirs = lists:filter(IsStored, roost_held:keeping_tags(Cache, Removal, held())),
    Result = Perform(Cache, Removal),
    Orphans = {delete_many, [ Key || Key <- Heirs, not IsStored(Key) ], nothing},
    Left = roost_held:remove(Cache, Orphans, roost_held:remove(Cache, Removal, held())),
    put_state((state())#defer{held = Left}),
    Result.


repeat(Cache, Removal) ->
    #defer{repeats = Repeats} = State = state(),
    put_state(State#defer{repeats = roost_repeat:add(Cache, Removal, Repeats)}).


%% An entry of a walk as the calling process reads it, with the value of its own put.
-spec as_read(roost:cache(), {roost:key(), roost:value()}) -> {roost:key(), roost:value()}.
as_read(Cache, {Key, _Stored} = Pair) ->
    case [ roost_held:find(Cache, Key, Held)
           || #defer{held = Held} <- roost_context:read(#context.defers) ] of
        [{ok, Value, _Write}] -> {Key, Value};
        _NotHeld -> Pair
    end.
