%% @private
%% Where callers read what a cache's relay knows, and which node owns a key.
-module(roost_cluster_view).

-export([create_table/0,
         publish/1,
         withdraw/1,
         find/1,
         find_named/1,
         guard/1,
         set_guard/2,
         keep_first/2,
         delete/1,
         of_cache/1, of_cache/2,
         renew/1,
         is_current/1,
         set_peers/2,
         owner/2,
         heartbeat/2]).

-include("roost_cluster.hrl").

-define(VIEWS, roost_cluster_views).


-spec create_table() -> ok.
create_table() ->
    ?VIEWS = ets:new(?VIEWS, [named_table, public, {keypos, #view.id}, {read_concurrency, true}]),
    ok.


-spec publish(#view{} | {Guard :: term(), Key :: term()}) -> ok.
publish(View) ->
    true = ets:insert(?VIEWS, View),
    ok.


-spec withdraw(#view{}) -> ok.
withdraw(#view{id = Id}) ->
    delete(Id).


%% Here and below, `badarg' says that the table has gone with its supervisor.
-spec delete(term()) -> ok.
delete(Key) ->
    try ets:delete(?VIEWS, Key) of
        true -> ok
    catch
        error:badarg -> ok
    end.


-spec find(roost_nif:cache_id()) -> #view{} | gone.
find(Id) ->
    try ets:lookup(?VIEWS, Id) of
        [View] -> View;
        [] -> gone
    catch
        error:badarg -> gone
    end.


-spec find_named(atom()) -> #view{} | gone.
find_named(Name) ->
    case roost_store:info(Name) of
        {_Handle, #{id := Id}} -> find(Id);
        {_Handle, stopped} -> gone
    end.


%% For what all of a node's caches share. Says whether the key is new, and gives its value.
-spec keep_first(term(), Value) -> {boolean(), Value}.
keep_first(Key, Value) ->
    try {ets:insert_new(?VIEWS, {Value, Key}), ets:lookup_element(?VIEWS, Key, 1)} of
        Kept -> Kept
    catch
        error:badarg -> {false, Value}
    end.


%% Gives the cache's guard and the guard's supervisor.
-spec guard(roost_nif:cache_id()) -> {pid(), pid()} | none.
guard(Id) ->
    case ets:lookup(?VIEWS, {guard, Id}) of
        [{Guard, _Key}] -> Guard;
        [] -> none
    end.


-spec set_guard(roost_nif:cache_id(), {pid(), pid()} | none) -> ok.
set_guard(Id, none) -> delete({guard, Id});
set_guard(Id, Guard) -> publish({Guard, {guard, Id}}).


%% Raises if the cache or the application is not running. The cache may be so new, or its relay so
%% lately lost, that it has no view.
-spec of_cache(roost_nif:cache()) -> #view{}.
of_cache(Cache) ->
    of_cache(map_get(id, roost_store:call(Cache, info)), Cache).


-spec of_cache(roost_nif:cache_id(), roost_nif:cache()) -> #view{}.
of_cache(Id, Cache) ->
    case find(Id) of
        gone ->
            roost_running:require(),
            await_relay(roost_store:here(roost_store:pin(Cache))),
            of_cache(Cache);
        View ->
            View
    end.


await_relay(Store) ->
    roost_cluster_relay_client:start(roost_store:handle(Store)),
    timer:sleep(1).


%% As of_cache/1, for a call that has begun.
-spec renew(#view{}) -> #view{} | gone.
renew(#view{id = Id, store = Store} = Former) ->
    case find(Id) of
        gone ->
            case roost_running:is_running() andalso roost_store:call_running(Store, size) of
                Size when is_integer(Size) ->
                    await_relay(Store),
                    renew(Former);
                _Stopped ->
                    gone
            end;
        View ->
            View
    end.


%% Whether this node still owns every key that it owned in the given view.
-spec is_current(#view{}) -> boolean().
is_current(#view{id = Id, epoch = Epoch}) ->
    try
        ets:lookup_element(?VIEWS, Id, #view.epoch) =:= Epoch
    catch
        error:badarg -> false
    end.


%% Sets the member that a client's callers have found.
-spec set_peers(#view{}, #{node() => {pid(), ready}}) -> ok.
set_peers(#view{id = Id}, Peers) ->
    try ets:update_element(?VIEWS, Id, {#view.peers, Peers}) of
        _IsThere -> ok
    catch
        error:badarg -> ok
    end.


-spec heartbeat(#view{}, local | node()) -> roost_cluster_heartbeat:heartbeat() | none.
heartbeat(#view{heartbeats = Heartbeats}, Node) -> maps:get(Node, Heartbeats, none).


-spec owner(#view{}, roost:key()) -> local | node().
owner(#view{ring = Ring, relay = Relay}, Key) ->
    case roost_ring:owner(Key, Ring) of
        Relay -> local;
        Other -> node(Other)
    end.
