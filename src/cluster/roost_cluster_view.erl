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
         with_ring/2,
         owner/2,
         pulse/2]).

-include("roost_cluster.hrl").

-define(VIEWS,  roost_cluster_views).
-define(HASHES, (1 bsl 32)).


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


-spec with_ring([node()], #view{}) -> #view{}.
with_ring(Others, View) ->
    Self = node(),
    Ring = [ {Node, erlang:phash2(Node, ?HASHES)} || Node <- lists:usort([Self | Others]) ],
    View#view{self = Self, ring = Ring}.


-spec pulse(#view{}, local | node()) -> roost_cluster_pulse:pulse() | none.
pulse(#view{pulses = Pulses}, Node) -> maps:get(Node, Pulses, none).


%% Rendezvous hashing: the node that scores highest for the key. `phash2' is the same on every
%% machine and OTP release.
-spec owner(#view{}, roost:key()) -> local | node().
owner(#view{ring = [_Alone]}, _Key) ->
    local;
owner(#view{ring = Ring, self = Self}, Key) ->
    Hash = erlang:phash2(Key, ?HASHES),
    case lists:max([ {erlang:phash2({Hash, Seed}, ?HASHES), Node} || {Node, Seed} <- Ring ]) of
        {_Score, Self} -> local;
        {_Score, Node} -> Node
    end.
