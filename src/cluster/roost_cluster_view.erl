%% @private
%% Where callers read what a cache's relay knows, and which node owns a key.
-module(roost_cluster_view).

-export([create_table/0,
         publish/1,
         withdraw/1,
         find/1,
         has_relay/1,
         of_cache/1, of_cache/2,
         renew/1,
         is_current/1,
         set_peers/2,
         owner/2,
         pulse/2]).

-include("roost_cluster.hrl").

-define(VIEWS, roost_cluster_views).


-spec create_table() -> ok.
create_table() ->
    ?VIEWS = ets:new(?VIEWS, [named_table, public, {keypos, #view.id}, {read_concurrency, true}]),
    ok.


-spec publish(#view{}) -> ok.
publish(View) ->
    true = ets:insert(?VIEWS, View),
    ok.


-spec withdraw(#view{}) -> ok.
withdraw(#view{id = Id}) ->
    try ets:delete(?VIEWS, Id) of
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


-spec has_relay(roost_nif:cache_id()) -> boolean().
has_relay(Id) ->
    case find(Id) of
        #view{relay = Relay} -> is_process_alive(Relay);
        gone -> false
    end.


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
            roost_cluster_relay_client:start(roost_store:handle(Cache)),
            timer:sleep(1),
            of_cache(Cache);
        View ->
            View
    end.


%% As of_cache/1, for a call that has begun.
-spec renew(#view{}) -> #view{} | gone.
renew(#view{id = Id, store = Store}) ->
    try
        of_cache(Id, Store)
    catch
        error:badarg -> gone
    end.


%% Whether this node has lost no key since.
-spec is_current(#view{}) -> boolean().
is_current(#view{id = Id, epoch = Epoch}) ->
    try
        ets:lookup_element(?VIEWS, Id, #view.epoch) =:= Epoch
    catch
        error:badarg -> false
    end.


%% For a client, whose callers find a member themselves.
-spec set_peers(#view{}, #{node() => {pid(), ready}}) -> ok.
set_peers(#view{id = Id}, Peers) ->
    try ets:update_element(?VIEWS, Id, {#view.peers, Peers}) of
        _IsThere -> ok
    catch
        error:badarg -> ok
    end.


-spec pulse(#view{}, local | node()) -> roost_cluster_pulse:pulse() | none.
pulse(#view{pulses = Pulses}, Node) -> maps:get(Node, Pulses, none).


-spec owner(#view{}, roost:key()) -> local | node().
owner(#view{ring = Ring, relay = Relay}, Key) ->
    case roost_ring:owner(Key, Ring) of
        Relay -> local;
        Other -> node(Other)
    end.
