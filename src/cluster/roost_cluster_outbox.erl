%% @private
%% Invalidations, from a writer to the caches of other nodes.
%%
%% Writers put them in an outbox, which never makes them wait. The relay drains it into its logs.
-module(roost_cluster_outbox).

-export([new/0,
         effect/2,
         announce/1,
         post/3,
         drain/3,
         close/1,
         keep_for_newcomers/2,
         apply/3,
         is_storable/1]).

-export_type([outbox/0, audience/0, effect/0, item/0]).

-compile({no_auto_import, [apply/3]}).

-include("roost_cluster.hrl").

-opaque outbox() :: {ets:table(), atomics:atomics_ref()}.

%% Newcomers are the nodes that the relay has yet to meet, or to meet again.
-type audience() :: everyone | newcomers.
-type effect() :: roost_operation:invalidation().
%% An effect in the external format.
-type item() :: binary() | all.

%% The outbox's counters.
-define(BYTES,             1).
-define(IGNORES_NEWCOMERS, 2).
-define(IS_CLOSED,         3).
-define(IS_ANNOUNCED,      4).

-define(MOST_BYTES,     (256 * 1024 * 1024)).
-define(OVERHEAD_BYTES, 96).

%% By roost_term:wire_bytes/2, more than any term that packs into the 1 MiB of a key.
-define(LARGEST_KEY, (128 * 1024 * 1024)).


-spec new() -> outbox().
new() ->
    {ets:new(?MODULE, [public, {write_concurrency, true}]), atomics:new(4, [])}.


%% What a step that gave `Result' has made stale elsewhere, if other nodes can hold that at all.
-spec effect(roost_operation:operation(), Result :: term()) -> effect().
effect(Step, Result) ->
    case roost_operation:invalidation(Step, Result) of
        {_KeyOrTag, Term} = Effect -> if_storable(Term, Effect);
        AllOrNone -> AllOrNone
    end.


if_storable(Term, Effect) ->
    case is_storable(Term) of
        true -> Effect;
        false -> none
    end.


%% False for a key or a tag that no cache can hold, and that it is not safe to hash or send.
-spec is_storable(term()) -> boolean().
is_storable(Term) ->
    roost_term:wire_bytes(Term, ?LARGEST_KEY) =< ?LARGEST_KEY.


%% Peers pay nothing for the loss of a node that never wrote. So its first write tells them
%% directly, in case the node dies before its relay has run.
-spec announce(#view{}) -> ok.
announce(#view{outbox = {_Table, Counters}, relay = Relay, peers = Peers} = View) ->
    case atomics:get(Counters, ?IS_ANNOUNCED) of
        0 ->
            roost_cluster_relay_client:note_written(View),
            _ = [ erlang:send(Peer, {?PROTOCOL, {writing, Relay}}, [noconnect, nosuspend])
                  || {Peer, _Status} <- maps:values(Peers) ],
            atomics:put(Counters, ?IS_ANNOUNCED, 1);
        1 ->
            ok
    end.


%% If the outbox went with its relay and there is no new one yet, that one will report a gap.
-spec post(#view{}, audience(), effect()) -> ok.
post(_View, _Audience, none) ->
    ok;
post(#view{store = Store} = View, Audience, Effect) ->
    announce(View),
    case try_post(View, Audience, Effect) of
        true -> ok;
        false ->
            _ = try_post(roost_cluster_view:of_cache(Store), Audience, Effect),
            ok
    end.


try_post(#view{outbox = {Table, Counters}, relay = Relay}, Audience, Effect) ->
    try
        case Audience =:= newcomers andalso atomics:get(Counters, ?IGNORES_NEWCOMERS) =:= 1 of
            true -> true;
            false ->
                Item = encode(Effect, atomics:get(Counters, ?BYTES)),
                insert(Table, Counters, Relay, {Audience, Item})
        end
    catch
        error:badarg -> false
    end.


encode(all, _Bytes) -> all;
encode(_Effect, Bytes) when Bytes > ?MOST_BYTES -> lost;
encode(Effect, _Bytes) -> term_to_binary(Effect).


%% An item that is there already has not been sent yet, so it stands for this write too.
insert(Table, Counters, Relay, {_Audience, Item} = Entry) ->
    Bytes = bytes(Item),
    IsNew = ets:insert_new(Table, {Entry}),
    case IsNew andalso atomics:add_get(Counters, ?BYTES, Bytes) of
        Bytes -> roost_cluster_relay_client:wake(Relay);
        _NotFirst -> ok
    end,
    atomics:get(Counters, ?IS_CLOSED) =:= 0.


bytes(Item) when is_binary(Item) -> ?OVERHEAD_BYTES + byte_size(Item);
bytes(_AllOrLost) -> ?OVERHEAD_BYTES.


%% Folds over all that was posted before the call, and removes it.
-spec drain(fun(({audience(), item() | lost}, Acc) -> Acc), Acc, outbox()) -> Acc.
drain(Fun, Acc, {Table, Counters}) ->
    atomics:put(Counters, ?BYTES, 0),
    lists:foldl(Fun, Acc, [ Entry || {Entry} <- ets:tab2list(Table), ets:delete(Table, Entry) ]).


%% Makes later posts fail, so that none is left behind by the last drain.
-spec close(outbox()) -> ok.
close({_Table, Counters}) ->
    atomics:put(Counters, ?IS_CLOSED, 1).


%% Says whether that changes anything. They are not worth keeping while any newcomer would have a
%% gap anyway.
-spec keep_for_newcomers(outbox(), boolean()) -> boolean().
keep_for_newcomers({_Table, Counters}, IsKept) ->
    Ignores = case IsKept of
                  true -> 0;
                  false -> 1
              end,
    atomics:exchange(Counters, ?IGNORES_NEWCOMERS, Ignores) =/= Ignores.


%% Removals can be applied in any order.
-spec apply(roost_store:store(), From :: node(), roost_cluster_log:batch()) -> ok.
apply(Store, From, lost) -> roost_cluster_gap:declare(Store, From, overflow);
apply(Store, _From, Items) -> lists:foreach(fun(Item) -> remove(Store, decode(Item)) end, Items).


decode(all) -> all;
decode(Item) -> binary_to_term(Item).


remove(Store, all) -> roost_store:call_running(Store, clear);
remove(Store, {key, Key}) -> roost_store:call_running(Store, {delete, Key});
remove(Store, {tag, Tag}) -> roost_store:call_running(Store, {delete_tag, Tag}).
