%% @private
%% Keeps a process's uncommitted data out of the caches while it is inside a database transaction.
-module(roost_defer).

-export([run/2, call/3]).

-include_lib("kernel/include/logger.hrl").

-include("../base/roost_internal.hrl").

%% Makes an operation as it would be made outside `defer'.
-type perform() :: fun((roost:cache(), roost_operation:operation()) -> term()).


-spec run(fun(() -> Result), perform()) -> Result.
run(Fun, Perform) ->
    case get(?DEFERRED) of
        undefined ->
            put(?DEFERRED, []),
            try
                Fun()
            after
                repeat_all(erase(?DEFERRED), Perform)
            end;
        _Outer ->
            Fun()
    end.


%% Makes an operation inside `defer'.
-spec call(roost:cache(), roost_operation:operation(), perform()) -> term().
call(Cache, {compute, Key, Fun}, Perform) ->
    LastChoseDelete = atomics:new(1, []),
    Watched = fun(Found) -> record_decision(Fun(Found), LastChoseDelete) end,
    Result = Perform(Cache, {compute, Key, Watched}),
    case atomics:get(LastChoseDelete, 1) of
        1 -> note(Cache, {delete, Key});
        _ -> ok
    end,
    Result;
call(Cache, Operation, Perform) ->
    case roost_operation:classify(Operation) of
        {load, _Keys} ->
            %% Raises if there is no such cache.
            _ = roost_store:handle(Cache),
            roost_disabled:call(Cache, Operation);
        {remove, Subject} ->
            note(Cache, removal(Subject, Operation)),
            Perform(Cache, Operation);
        {_ReadOrWrite, _Subject} ->
            Perform(Cache, Operation)
    end.


record_decision(delete, Flag) ->
    atomics:put(Flag, 1, 1),
    delete;
record_decision(Decision, Flag) ->
    atomics:put(Flag, 1, 0),
    Decision.


removal({key, Key}, _Operation) -> {delete, Key};
removal(_Several, Operation) -> Operation.


note(Cache, Removal) ->
    put(?DEFERRED, [{Cache, Removal} | get(?DEFERRED)]),
    ok.


%% Another process may have loaded the old row between the first removal and the commit.
repeat_all(undefined, _Perform) ->
    ok;
repeat_all(Removals, Perform) ->
    lists:foreach(fun({Cache, Removal}) -> repeat(Cache, Removal, Perform) end, Removals).


%% The transaction has ended, so a failure must change neither its result nor the other removals.
repeat(Cache, Removal, Perform) ->
    try Perform(Cache, Removal) of
        {error, Reason} -> log(Cache, Removal, ["gave the error ", roost_shape:of_reason(Reason)]);
        _Done -> ok
    catch
        _Class:Reason:Stacktrace ->
            log(Cache, Removal, ["raised: ", roost_error:explain(Reason, Stacktrace)])
    end.


log(Cache, Removal, Failure) ->
    ?LOG_ERROR("Roost cache ~ts may hold a stale value: at the end of defer, a repeated ~ts ~ts",
               [roost_log:name(Cache), function(Removal), Failure]).


function(Name) when is_atom(Name) -> Name;
function(Operation) -> element(1, Operation).
