%% @private
%% Keeps a process's uncommitted data out of the caches while it is inside a database transaction.
%% Its puts are held back until the end, and its removals are made at once and again at the end.
-module(roost_defer).

-export([run/2, call/3, as_read/2, holding/2]).

-export_type([state/0]).

-include("../base/roost_internal.hrl").

-record(defer, {
          transaction :: roost_operation:transaction(),
          %% Each key that the process has put, even if that put was dropped since.
          intended = [] :: [{roost:cache(), roost:key()}],
          held = roost_held:new() :: roost_held:held(),
          repeats :: roost_repeat:repeats(),
          %% The releases of the locks under which a put was held back.
          unlocks = [] :: [fun(() -> term())]
         }).

-opaque state() :: #defer{}.

%% These are the forms in which Ecto, Mnesia and epgsql report a rollback.
-define(IS_ERROR(Result),
        (element(1, Result) =:= error orelse element(1, Result) =:= aborted orelse
         element(1, Result) =:= rollback)).


-spec run(fun(() -> Result), roost_repeat:perform()) -> Result.
run(Fun, Perform) ->
    Outer = roost_context:read(#context.defers),
    _ = [ put_state(#defer{transaction = new_transaction(), repeats = roost_repeat:new(Perform)})
          || Outer =:= [] ],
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


%% The id includes a hash of the node's name, so that it is very likely unique in the cluster.
new_transaction() ->
    erlang:phash2(node(), 1 bsl 20) bsl 38 + erlang:unique_integer([positive]) rem (1 bsl 38).


leave(Outer, Ending) ->
    _ = [ leave(Outer, Ending, State) || State <- roost_context:read(#context.defers) ],
    ok.


leave([], failed, #defer{held = Held, repeats = Repeats} = State) ->
    leave([], committed, State#defer{held = roost_held:new(), repeats = doubt(Held, Repeats)});
leave([], committed, #defer{transaction = Transaction, held = Held} = State) ->
    roost_context:write(#context.defers, []),
    Puts = [ {Cache, {put_intended, Key, Value, Write, Transaction}}
             || {Cache, Key, Value, Write} <- roost_held:puts(Held) ],
    Withdrawals = [ {Cache, {withdraw, Key, Transaction}}
                    || {Cache, Key} <- State#defer.intended,
                       roost_held:find(Cache, Key, Held) =:= error ],
    roost_repeat:finish(Puts ++ Withdrawals, State#defer.repeats),
    lists:foreach(fun(Unlock) -> Unlock() end, State#defer.unlocks);
leave([_Outer], committed, _State) ->
    ok;
leave([#defer{held = Earlier}], failed, #defer{held = Held, repeats = Repeats} = State) ->
    put_state(State#defer{held = roost_held:revert(Held, Earlier), repeats = doubt(Held, Repeats)}).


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
    _ = roost_store:pin(Cache),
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
            roost_held:values(Cache, Keys, Perform(Cache, Operation), held());
        {{put_many, _Pairs, _Write}, _} ->
            Hold = fun({put, Key, Value, Write}) -> hold(Cache, Key, Value, Write, Perform) end,
            roost_steps:run(Hold, Operation);
        {{put, Key, Value, Write}, _} ->
            hold(Cache, Key, Value, Write, Perform);
        {_, {_Access, {key, Key}}} ->
            on_key(roost_held:find(Cache, Key, held()), Cache, Operation, Perform);
        {_, {remove, _Several}} ->
            remove(Cache, Operation, Perform);
        _ ->
            Perform(Cache, Operation)
    end.


held() ->
    (state())#defer.held.


hold(Cache, Key, _Value, #write{ttl = 0}, Perform) ->
    remove(Cache, {delete, Key, nothing}, Perform);
hold(Cache, Key, Value, Given, Perform) ->
    Write = roost_held:keeping(Cache, Key, Given, held()),
    case Perform(Cache, {intend, Key, Value, Write, (state())#defer.transaction}) of
        {ok, Ttl, Tags} ->
            note_put(Cache, Key, Value, Write#write{ttl = Ttl, tags = Tags});
        {error, too_large} ->
            _ = remove(Cache, {delete, Key, nothing}, Perform),
            {error, too_large};
        _NoStoreToAsk ->
            note_put(Cache, Key, Value, Write)
    end.


note_put(Cache, Key, Value, Write) ->
    #defer{transaction = Transaction, intended = Intended, held = Held} = State = state(),
    IfKilled = [{delete, Key, written}, {withdraw, Key, Transaction}],
    Add = fun(Call, Repeats) -> roost_repeat:add_if_killed(Cache, Call, Repeats) end,
    put_state(State#defer{
                intended = [{Cache, Key} | Intended],
                held = roost_held:put(Cache, Key, Value, Write, Held),
                repeats = lists:foldl(Add, State#defer.repeats, IfKilled)
               }).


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
on_key({ok, _Value, #write{ttl = 0}}, Cache, Operation, Perform) ->
    _Expired = remove(Cache, {delete, roost_operation:key(Operation), nothing}, Perform),
    on_key(error, Cache, Operation, Perform);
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
    hold(Cache, Key, Value, Write, Perform);
on_held({Read, _Key}, {ok, Value, _Write}, _Cache, _Perform) when Read =:= lookup; Read =:= peek ->
    {ok, Value};
on_held({ttl, _Key}, {ok, _Value, #write{ttl = Ttl}}, _Cache, _Perform) ->
    case Ttl of
        Unknown when Unknown =:= default; Unknown =:= keep -> error;
        _ -> {ok, Ttl}
    end;
on_held({put_new, _Key, _Value, _Write}, _Held, _Cache, _Perform) ->
    {error, exists};
on_held({expire, Key, Ttl}, {ok, Value, Write}, Cache, Perform) ->
    hold(Cache, Key, Value, Write#write{ttl = Ttl}, Perform);
on_held({take, Key}, {ok, Value, _Write}, Cache, Perform) ->
    _ = remove(Cache, {delete, Key, nothing}, Perform),
    {ok, Value}.


remove(Cache, Removal, Perform) ->
    repeat(Cache, roost_operation:sparing(atomic, Removal)),
    Result = Perform(Cache, Removal),
    put_state((state())#defer{held = roost_held:remove(Cache, Removal, held())}),
    Result.


repeat(Cache, Removal) ->
    #defer{repeats = Repeats} = State = state(),
    put_state(State#defer{repeats = roost_repeat:add(Cache, Removal, Repeats)}).


%% Runs `Fun' under a lock, and unlocks. If a put is held back by then, the lock stays until that
%% is made, or else its next holder would read the old value.
-spec holding(fun(() -> Result), Unlock :: fun(() -> term())) -> Result.
holding(Fun, Unlock) ->
    try
        Fun()
    after
        case [ State
               || #defer{held = Held} = State <- roost_context:read(#context.defers),
                  roost_held:keys(Held) =/= [] ] of
            [#defer{unlocks = Others} = Open] -> put_state(Open#defer{unlocks = [Unlock | Others]});
            [] -> Unlock()
        end
    end.


%% An entry of a walk as the calling process reads it, with the value of its own put.
-spec as_read(roost:cache(), {roost:key(), roost:value()}) -> {roost:key(), roost:value()}.
as_read(Cache, {Key, _Stored} = Pair) ->
    case [ roost_held:find(Cache, Key, Held)
           || #defer{held = Held} <- roost_context:read(#context.defers) ] of
        [{ok, Value, _Write}] -> {Key, Value};
        _NotHeld -> Pair
    end.
