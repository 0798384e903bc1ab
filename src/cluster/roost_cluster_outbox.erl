%% @private
%% Invalidations, from a writer to the caches of other nodes.
%%
%% Writers put them in an outbox, which never makes them wait. The relay drains it into chunks,
%% which the backlogs of all peers share. Whatever outgrows its bound turns into `all'.
-module(roost_cluster_outbox).

-export([new/0, effect/3, post/3, drain/1, close/1, ignore_newcomers/1]).
-export([empty/0, merge/2, apply/2, is_storable/1]).

-export_type([outbox/0, audience/0, effect/0, backlog/0]).

-compile({no_auto_import, [apply/2]}).

-include("roost_cluster.hrl").

-opaque outbox() :: {ets:table(), atomics:atomics_ref()}.

%% Newcomers are the nodes that the relay has yet to meet.
-type audience() :: everyone | newcomers.
-type effect() :: {key | tag, term()} | all | none.
-type backlog() :: {Bytes :: non_neg_integer(), Chunks :: [binary()]} | all.

%% The outbox's counters.
-define(BYTES,             1).
-define(IGNORES_NEWCOMERS, 2).
-define(IS_CLOSED,         3).

-define(MOST_BYTES,     (4 * 1024 * 1024)).
-define(OVERHEAD_BYTES, 64).

%% By roost_term:wire_bytes/2, more than any term that packs into the 1 MiB of a key.
-define(LARGEST_KEY, (128 * 1024 * 1024)).


-spec new() -> outbox().
new() ->
    {ets:new(?MODULE, [public, {write_concurrency, true}]), atomics:new(3, [])}.


%% What a NIF's write, with its arguments after the cache and its result, makes stale elsewhere.
-spec effect(atom(), [term()], term()) -> effect().
effect(Function, _Args, _Result) when ?IS_READ(Function) -> none;
effect(expire, _Args, extended) -> none;
effect(clear, [], _Result) -> all;
effect(delete_tag, [Tag], _Result) -> if_storable(tag, Tag);
effect(pop, [], {ok, {Key, _Value}}) -> {key, Key};
effect(pop, [], error) -> none;
effect(_Function, _Args, {error, Refusal}) when Refusal =:= exists; Refusal =:= changed; Refusal =:= busy -> none;
effect(_Function, [Key | _], _Result) -> if_storable(key, Key).


if_storable(Kind, Term) ->
    case is_storable(Term) of
        true -> {Kind, Term};
        false -> none
    end.


%% False for a key or a tag that no cache can hold, and that it is not safe to hash or send.
-spec is_storable(term()) -> boolean().
is_storable(Term) ->
    roost_term:wire_bytes(Term, ?LARGEST_KEY) =< ?LARGEST_KEY.


%% If the outbox went with its relay and there is no new one yet, that one will begin with `all'.
-spec post(#view{}, audience(), effect()) -> ok.
post(_View, _Audience, none) ->
    ok;
post(#view{store = Store} = View, Audience, Effect) ->
    _ = try_post(View, Audience, Effect) orelse try_post(roost_cluster_view:of_cache(Store), Audience, Effect),
    ok.


try_post(#view{outbox = {Table, Counters}, relay = Relay}, Audience, Effect) ->
    try
        (Audience =:= newcomers andalso atomics:get(Counters, ?IGNORES_NEWCOMERS) =:= 1) orelse
        insert(Table, Counters, Relay, {Audience, encode(Effect, atomics:get(Counters, ?BYTES))})
    catch
        error:badarg -> false
    end.


encode(Effect, Bytes) when Effect =:= all; Bytes > ?MOST_BYTES -> all;
encode(Effect, _Bytes) -> term_to_binary(Effect).


%% An item that is there already has not been sent yet, so it stands for this write too.
insert(Table, Counters, Relay, {_Audience, Item} = Entry) ->
    Bytes = ?OVERHEAD_BYTES + case Item of all -> 0; _ -> byte_size(Item) end,
    IsFirst = ets:insert_new(Table, {Entry}) andalso atomics:add_get(Counters, ?BYTES, Bytes) =:= Bytes,
    IsFirst andalso roost_cluster_relay:wake(Relay),
    atomics:get(Counters, ?IS_CLOSED) =:= 0.


%% Takes all that was posted before the call.
-spec drain(outbox()) -> {ForEveryone :: backlog(), ForNewcomers :: backlog()}.
drain({Table, Counters}) ->
    atomics:put(Counters, ?BYTES, 0),
    Entries = [ Entry || {Entry} <- ets:tab2list(Table), ets:delete(Table, Entry) ],
    {chunk([ Item || {everyone, Item} <- Entries ]), chunk([ Item || {newcomers, Item} <- Entries ])}.


chunk([]) ->
    empty();
chunk(Items) ->
    case lists:member(all, Items) of
        true -> all;
        false -> Chunk = term_to_binary(Items), {?OVERHEAD_BYTES + byte_size(Chunk), [Chunk]}
    end.


%% Makes later posts fail, so that none is left behind by the last drain.
-spec close(outbox()) -> ok.
close({_Table, Counters}) ->
    atomics:put(Counters, ?IS_CLOSED, 1).


%% For when newcomers will get `all' anyway.
-spec ignore_newcomers(outbox()) -> ok.
ignore_newcomers({_Table, Counters}) ->
    atomics:put(Counters, ?IGNORES_NEWCOMERS, 1).


-spec empty() -> backlog().
empty() -> {0, []}.


%% Removals can be applied in any order.
-spec merge(New :: backlog(), Old :: backlog()) -> backlog().
merge({NewBytes, New}, {OldBytes, Old}) when NewBytes + OldBytes =< ?MOST_BYTES -> {NewBytes + OldBytes, New ++ Old};
merge(_New, _Old) -> all.


-spec apply(roost_store:store(), backlog()) -> ok.
apply(Store, all) ->
    _ = roost_store:call_running(clear, [Store]),
    ok;
apply(Store, {_Bytes, Chunks}) ->
    Remove = fun(Item) -> remove(Store, binary_to_term(Item)) end,
    lists:foreach(fun(Chunk) -> lists:foreach(Remove, binary_to_term(Chunk)) end, Chunks).


remove(Store, {key, Key}) -> roost_store:call_running(delete, [Store, Key]);
remove(Store, {tag, Tag}) -> roost_store:call_running(delete_tag, [Store, Tag]).
