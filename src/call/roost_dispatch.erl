%% @private
%% The one place where an operation picks its backend.
%%
%% Every operation starts as a local one. If another backend has to make it, its first NIF call
%% changes nothing and answers `{route, Backend, CacheId}'.
-module(roost_dispatch).

-export([call/2, update/2, take_in_turn/2, resume/3, on_this_node/2, reader/1, defer/1]).

-include("../base/roost_internal.hrl").


-spec call(roost:cache(), roost_operation:operation()) -> term().
call(Cache, Operation) ->
    case get(?CONTEXT) of
        undefined -> perform(Cache, Operation);
        #context{} -> roost_nested:call(Cache, Operation, fun unless_deferred/2)
    end.


%% As call/2, for an operation that runs a function of the key's value.
-spec update(roost:cache(), roost_operation:operation()) -> term().
update(Cache, Operation) ->
    Update = fun(Cache1, Checked) ->
                     Make = fun() -> unless_deferred(Cache1, Checked) end,
                     roost_context:within(#context.updates, {Cache1, element(2, Checked)}, Make)
             end,
    case get(?CONTEXT) of
        undefined -> Update(Cache, Operation);
        #context{} -> roost_nested:call(Cache, Operation, Update)
    end.


%% Goes on with a `take' that found the key's turn taken. `defer' has already noted its repeat.
-spec take_in_turn(roost:cache(), roost:key()) -> term().
take_in_turn(Cache, Key) ->
    roost_nested:call(Cache, {compute, Key, fun take_found/1}, fun perform/2).


take_found({ok, _Value}) -> delete;
take_found(error) -> keep.


unless_deferred(Cache, Operation) ->
    case roost_context:read(#context.defers) of
        [] -> perform(Cache, Operation);
        [_State] -> roost_defer:call(roost_sandbox:resolve(Cache), Operation, fun perform/2)
    end.


%% As call/2, where `roost' has made the first NIF call itself to save time.
-spec resume(term(), roost:cache(), roost_operation:operation()) -> term().
resume(Answer, Cache, {fetch, Key, Request} = Operation) ->
    Acquired = roost_store:resume(Answer, Cache, {fetch, Key}),
    route(roost_fetch:continue(Acquired, Key, Request), Cache, Operation);
resume(Answer, Cache, Step) ->
    route(roost_store:resume(Answer, Cache, Step), Cache, Step).


%% For a call about this node's cache as a whole, which the NIF makes under any backend.
-spec on_this_node(roost:cache(), roost_store:call()) -> term().
on_this_node(Cache, Call) ->
    roost_store:call(roost_sandbox:resolve(Cache), Call).


%% Gives the function that makes of a stored pair what the calling process would read, if anything.
-spec reader(roost:cache()) -> fun((Pair) -> [Pair]) when Pair :: {roost:key(), roost:value()}.
reader(Cache) ->
    Views = [ roost_cluster_view:find(Id)
              || #{id := Id, cluster := partition} <- [roost_store:call_running(Cache, info)] ],
    fun({_Key, Value} = Pair) ->
            IsUsable = fun(View) -> roost_partition_check:is_usable(View, local, Value) end,
            [ roost_defer:as_read(Cache, Pair) || lists:all(IsUsable, Views -- [gone]) ]
    end.


-spec defer(fun(() -> Result)) -> Result.
defer(Fun) ->
    roost_defer:run(Fun, fun perform/2).


%% The NIF counts a fill as loading, though it replaces and removes written entries too.
perform(Cache, {fill, _Fun, _Write, _Replacing} = Fill) ->
    _ = [ roost_persist:before_first_write(Cache)
          || #{first_write := <<_, _/binary>>} <- [roost_store:call_running(Cache, info)] ],
    route(roost_local:call(Cache, Fill), Cache, Fill);
perform(Cache, Operation) ->
    route(roost_local:call(Cache, Operation), Cache, Operation).


route({route, invalidate, Id}, Cache, Operation) ->
    in_cluster(roost_invalidate, Id, Cache, Operation);
route({route, partition, Id}, Cache, Operation) ->
    in_cluster(roost_partition, Id, Cache, Operation);
route({route, client, Id}, Cache, Operation) ->
    in_cluster(roost_client, Id, Cache, Operation);
route({route, first_write, _Id}, Cache, Operation) when Operation =:= nodes; Operation =:= sync ->
    roost_disabled:call(Cache, Operation);
route({route, first_write, _Id}, Cache, Operation) ->
    roost_persist:before_first_write(Cache),
    perform(Cache, Operation);
route({route, disabled, _Id}, Cache, Operation) ->
    roost_disabled:call(Cache, Operation);
route({route, sandbox, _Id}, Cache, Operation) ->
    case roost_sandbox:resolve(Cache) of
        Cache -> roost_disabled:call(Cache, roost_sandbox:check_outsider(Cache, Operation));
        Private -> perform(Private, Operation)
    end;
route(LocalResult, _Cache, _Operation) ->
    LocalResult.


in_cluster(Backend, Id, Cache, Operation) ->
    try
        Backend:call(roost_cluster_view:of_cache(Id, Cache), Operation)
    catch
        error:?STOPPED -> roost_error:stopped(Cache)
    end.
