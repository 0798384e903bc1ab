%% @private
%% The one place where a call picks its backend.
%%
%% Every call starts as a local one. If another backend has to make it, the first NIF call
%% changes nothing and answers `{route, Mode, CacheId}', which the local modules pass up unread.
-module(roost_backend).

-export([call/3, resume/4, attach/1, detach/1, child_spec/0]).

-include("roost_internal.hrl").


-spec call(roost:cache(), atom(), [term()]) -> term().
call(Cache, Function, Args) ->
    case get(?DEFERRED) of
        undefined -> pick(roost_local:call(Cache, Function, Args), Cache, Function, Args);
        _Removals -> deferred(Cache, Function, Args)
    end.


deferred(Cache, Function, Args) when Function =:= fetch; Function =:= fetch_many ->
    _ = roost_store:handle(Cache),
    roost_disabled:call(Function, Args);
deferred(Cache, compute, [Key, Fun]) ->
    Compute = fun(Watched) ->
                      Args = [Key, Watched],
                      pick(roost_local:call(Cache, compute, Args), Cache, compute, Args)
              end,
    roost_defer:compute(Cache, Key, Fun, Compute);
deferred(Cache, Function, Args) ->
    roost_defer:note(Cache, Function, Args),
    pick(roost_local:call(Cache, Function, Args), Cache, Function, Args).


%% As call/3, where `roost' has made the first NIF call itself to save time.
-spec resume(term(), roost:cache(), atom(), [term()]) -> term().
resume(Answer, Cache, fetch, [Key, Request] = Args) ->
    pick(roost_fetch:continue(roost_store:resume(Answer, fetch, [Cache, Key]), Key, Request), Cache, fetch, Args);
resume(Answer, Cache, Function, Args) ->
    pick(roost_store:resume(Answer, Function, [Cache | Args]), Cache, Function, Args).


pick({route, invalidate, Id}, Cache, Function, Args) ->
    roost_invalidate:call(roost_cluster_view:of_cache(Id, Cache), Function, Args);
pick({route, partition, Id}, Cache, Function, Args) ->
    roost_partition:call(roost_cluster_view:of_cache(Id, Cache), Function, Args);
pick({route, disabled, _Id}, Cache, Function, Args) ->
    case roost_sandbox:resolve(Cache) of
        Cache -> roost_disabled:call(Function, Args);
        Private when Function =:= fetch; Function =:= fetch_many -> [Keys, Request] = Args, call(Private, Function, [Keys, Request#request{cache = Private}]);
        Private -> call(Private, Function, Args)
    end;
pick(LocalResult, _Cache, _Function, _Args) ->
    LocalResult.


%% Starts the processes that a named cache's backend needs, unless they run.
-spec attach(atom()) -> ok.
attach(Name) -> roost_cluster_sup:adopt(Name).


-spec detach(roost_nif:cache_id()) -> ok.
detach(Id) -> roost_cluster_sup:stop_relay(Id).


-spec child_spec() -> supervisor:child_spec().
child_spec() -> roost_cluster_sup:child_spec().
