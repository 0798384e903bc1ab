%% @private
%% Keeps a process's uncommitted data out of the caches while it is inside a database transaction.
-module(roost_defer).

-export([run/1, note/3, compute/4]).

-include_lib("kernel/include/logger.hrl").

-include("../roost_internal.hrl").


-spec run(fun(() -> Result)) -> Result.
run(Fun) ->
    case get(?DEFERRED) of
        undefined ->
            put(?DEFERRED, []),
            try Fun() after repeat(erase(?DEFERRED)) end;
        _Outer ->
            Fun()
    end.


%% Another process may have loaded the old row between the first removal and the commit.
repeat(undefined) -> ok;
repeat(Removals) -> lists:foreach(fun repeat_one/1, Removals).


%% The transaction has ended, so a failure must change neither its result nor the other removals.
repeat_one({Cache, Function, Args}) ->
    try roost_backend:call(Cache, Function, Args) of
        {error, Reason} -> log(Cache, Function, ["gave the error ", roost_shape:of_reason(Reason)]);
        _Done -> ok
    catch
        _Class:Reason:Stacktrace ->
            log(Cache, Function, ["raised: ", roost_error:explain(Reason, Stacktrace)])
    end.


log(Cache, Function, Failure) ->
    ?LOG_ERROR("Roost cache ~ts may hold a stale value: at the end of defer, a repeated ~ts ~ts",
               [roost_load_log:name(Cache), Function, Failure]).


%% Runs `Compute' on `Fun', and notes a removal if the last run of `Fun' chose one.
-spec compute(roost:cache(), roost:key(), roost:computation(), fun((roost:computation()) -> Result)) ->
          Result.
compute(Cache, Key, Fun, Compute) ->
    Deletes = atomics:new(1, []),
    Watched = fun(Found) ->
                      Decision = Fun(Found),
                      atomics:put(Deletes, 1, if Decision =:= delete -> 1; true -> 0 end),
                      Decision
              end,
    Result = Compute(Watched),
    atomics:get(Deletes, 1) =:= 1 andalso note(Cache, delete, [Key]),
    Result.


%% Notes a call if it is a removal.
-spec note(roost:cache(), atom(), [term()]) -> ok.
note(Cache, take, Args) ->
    note(Cache, delete, Args);
note(Cache, expire, [Key, 0]) ->
    note(Cache, delete, [Key]);
note(Cache, Function, Args) ->
    _ = lists:member(Function, [delete, delete_many, delete_tag, delete_where, clear]) andalso put(?DEFERRED, [{Cache, Function, Args} | get(?DEFERRED)]),
    ok.
