%% @private
%% The backend of a cache on one node. A call is one NIF call, or is made of several *steps* that
%% are. Lists of keys are walked here, where the scheduler can interrupt them.
-module(roost_local).

-export([call/3, in_steps/3]).
-export_type([step/0]).

%% Makes one call on a cache, given the arguments after the cache.
-type step() :: fun((atom(), [term()]) -> term()).


-spec call(roost_nif:cache(), atom(), [term()]) -> term().
call(_Cache, fetch, [Key, Request]) ->
    roost_fetch:fetch(Key, Request);
call(Cache, Function, Args) when Function =:= incr; Function =:= update; Function =:= compute ->
    in_steps(step(Cache), Function, Args);
call(Cache, fetch_many, [Keys, Request]) ->
    open(Cache, read, fun(_Handle) -> roost_fetch_loop:run(Keys, first, Request) end);
call(Cache, get_many, [Keys]) ->
    open(Cache, read, fun(Handle) -> maps:from_list([ {Key, Value} || Key <- Keys, {ok, Value} <- [lookup(Handle, Key)] ]) end);
call(Cache, Function, Args) when Function =:= put_many; Function =:= delete_many; Function =:= restore ->
    open(Cache, write, fun(Handle) -> in_steps(step(Handle), Function, Args) end);
call(Cache, delete_where, [Test]) ->
    Delete = fun(Handle) -> roost_walk:delete_where(fun(Position) -> roost_walk:page(Handle, Position) end, Test, fun(Keys) -> call(Handle, delete_many, [Keys]) end) end,
    open(Cache, write, Delete);
call(Cache, nodes, []) ->
    open(Cache, write, fun(_Handle) -> [node()] end);
call(Cache, sync, []) ->
    open(Cache, write, fun(_Handle) -> ok end);
call(Cache, take_turn, [Key, Pid, Limit, Wait]) ->
    roost_turns:take(Cache, Key, Pid, Limit, Wait);
call(Cache, end_turn, [Key, Pid]) ->
    roost_turns:finish(Cache, Key, Pid);
call(Cache, Function, Args) ->
    roost_store:call(Function, [Cache | Args]).


open(Cache, Access, Work) ->
    case roost_store:call(open, [Cache, Access]) of
        {ok, Handle} -> Work(Handle);
        Declined -> Declined
    end.


lookup(Handle, Key) -> roost_store:resume(roost_nif:lookup(Handle, Key), lookup, [Handle, Key]).


%% The two steps of an update are spelt out, which saves a fifth of its time.
step(Cache) ->
    fun(peek_version, [Key, Token] = Args) ->
            case roost_nif:peek_version(Cache, Key, Token) of {ok, _, _} = Found -> Found; Other -> roost_store:resume(Other, peek_version, [Cache | Args]) end;
       (swap, [Key, Value, Ttl, Tags, Version, Action, Token] = Args) ->
            case roost_nif:swap(Cache, Key, Value, Ttl, Tags, Version, Action, Token) of ok -> ok; Other -> roost_store:resume(Other, swap, [Cache | Args]) end;
       (Function, Args) ->
            call(Cache, Function, Args)
    end.


%% Makes any write by way of `Step', so that other backends need only know the single steps.
-spec in_steps(step(), atom(), [term()]) -> term().
in_steps(Step, put_many, [Pairs, Ttl, Tags]) ->
    case [ Key || {Key, Value} <- Pairs, Step(put_with, [Key, Value, Ttl, Tags]) =/= ok ] of
        [] -> ok;
        TooLarge -> {error, {too_large, TooLarge}}
    end;
in_steps(Step, delete_many, [Keys]) -> lists:foreach(fun(Key) -> Step(delete, [Key]) end, Keys);
in_steps(Step, incr, [Key, By, Options]) -> roost_update:incr(Step, Key, By, Options);
in_steps(Step, update, [Key, Default, Fun, Options]) -> roost_update:update(Step, Key, Default, Fun, Options);
in_steps(Step, compute, [Key, Fun]) -> roost_update:compute(Step, Key, Fun);
in_steps(Step, restore, [Path]) -> roost_snapshot:restore(fun(Entries) -> [ Step(put_saved, Args) || Args <- Entries ] end, Path);
in_steps(Step, Function, Args) -> Step(Function, Args).
