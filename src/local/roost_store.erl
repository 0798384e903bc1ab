%% @private
%% Makes one call of the NIF, and deals with the reasons for which the NIF may decline it.
-module(roost_store).

-export([call/2, call_running/2, resume/3, here/1, handle/1, info/1]).
-export_type([store/0, measured/0]).

%% This node's entries of a cache. A call on them is always made here.
-type store() :: {'$roost_store', roost:handle()}.
%% A cache, with the bytes that the NIF can't see in each argument of the call, by position.
-type measured() :: {'$roost_measured', roost:cache() | store(), #{pos_integer() => non_neg_integer() | too_large}}.


%% Calls a NIF whose first argument is a cache. Raises if that is not running.
-spec call(atom(), [term(), ...]) -> term().
call(Function, Args) -> resume(invoke(Function, Args), Function, Args).


%% As call/2, given what the NIF answered.
-spec resume(term(), atom(), [term(), ...]) -> term().
resume({measure, Position, Limit}, Function, Args) -> call(Function, measure(Position, Limit, Args));
resume({'$roost_place', Batch, Index}, Function, Args) ->
    case roost_zero_copy:value(Batch, Index) of error -> call(Function, Args); Hit -> Hit end;
resume(unknown_cache, _Function, [Cache | _]) -> roost_error:unknown_cache(unwrap(Cache));
resume(stopped, _Function, [Cache | _]) -> roost_error:misuse("the cache ~tswas stopped", [[ [roost_shape:of_setting(Name), " "] || Name <- [unwrap(Cache)], is_atom(Name) ]]);
resume(Result, _Function, _Args) -> Result.


%% As call/2, for a cache that was running when the caller began and may since have been stopped.
%% One that declines for another reason is a new cache of the same name.
-spec call_running(atom(), [term(), ...]) -> term() | stopped.
call_running(Function, Args) ->
    case invoke(Function, Args) of
        {measure, Position, Limit} -> call_running(Function, measure(Position, Limit, Args));
        {'$roost_place', Batch, Index} -> case roost_zero_copy:value(Batch, Index) of error -> call_running(Function, Args); Hit -> Hit end;
        {route, _, _} -> stopped;
        unknown_cache -> stopped;
        Result -> Result
    end.


%% The frequent calls are spelt out, since apply/3 looks the function up each time.
invoke(commit, [Cache, Key, Value, Ttl, Tags, Ticket, Micros]) -> roost_nif:commit(Cache, Key, Value, Ttl, Tags, Ticket, Micros);
invoke(acquire, [Cache, Key, Timeout, Age, Tags, IsFirst]) -> roost_nif:acquire(Cache, Key, Timeout, Age, Tags, IsFirst);
invoke(put_with, [Cache, Key, Value, Ttl, Tags]) -> roost_nif:put_with(Cache, Key, Value, Ttl, Tags);
invoke(delete, [Cache, Key]) -> roost_nif:delete(Cache, Key);
invoke(Function, Args) -> apply(roost_nif, Function, Args).


measure(Position, Limit, [{'$roost_measured', Cache, Sizes} | Rest]) ->
    Bytes = roost_term:hidden_bytes(lists:nth(Position, Rest), Limit),
    [{'$roost_measured', Cache, Sizes#{Position => Bytes}} | Rest];
measure(Position, Limit, [Cache | Rest]) ->
    measure(Position, Limit, [{'$roost_measured', Cache, #{}} | Rest]).


unwrap({'$roost_measured', Cache, _Sizes}) -> unwrap(Cache);
unwrap({'$roost_store', Handle}) -> Handle;
unwrap(Cache) -> Cache.


-spec here(roost:handle()) -> store().
here(Handle) -> {'$roost_store', Handle}.


%% The handle of a running cache, for work of several calls that must all reach the same one.
-spec handle(roost_nif:cache()) -> roost:handle().
handle(Cache) -> element(2, call(open, [unwrap(Cache), local])).


%% The handle and the settings of a named cache, if it runs.
-spec info(atom()) -> {roost:handle() | undefined, roost_nif:info() | stopped}.
info(Name) ->
    case roost_nif:whereis(Name) of
        undefined -> {undefined, stopped};
        Handle -> {Handle, call_running(info, [Handle])}
    end.
