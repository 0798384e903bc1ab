%% @private
%% Keeps a process's uncommitted data out of the caches while it is inside a database transaction.
-module(roost_defer).

-export([run/1, note/3]).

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
repeat(undefined) ->
    ok;
repeat([]) ->
    ok;
repeat([{Cache, Function, Args} | Others]) ->
    %% One failure, such as that of a cache that has stopped, must not keep the others from being made.
    try
        roost_backend:call(Cache, Function, Args)
    catch
        _Class:_Reason -> ok
    end,
    repeat(Others).


%% Notes a call if it is a removal.
-spec note(roost:cache(), atom(), [term()]) -> ok.
note(Cache, take, Args) ->
    note(Cache, delete, Args);
note(Cache, expire, [Key, 0]) ->
    note(Cache, delete, [Key]);
note(Cache, Function, Args) ->
    _ = lists:member(Function, [delete, delete_many, delete_tag, delete_where, clear]) andalso put(?DEFERRED, [{Cache, Function, Args} | get(?DEFERRED)]),
    ok.
