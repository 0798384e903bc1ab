%% @private
%% Every call that a backend makes on a cache's entries, and what each does to them. The backends
%% and `defer' ask here, so that they can't disagree about a call.
-module(roost_operation).

-export([classify/1, access/1, key/1, is_replacing/1, invalidation/2, sparing/2]).

-export_type([operation/0, step/0, access/0, invalidation/0, kind/0, spared/0, transaction/0]).

-include("roost_internal.hrl").

-type key() :: roost:key().
-type value() :: roost:value().

-type operation() :: step() |
                     {incr, key(), By :: integer(), #write{}} |
                     {update, key(), Default :: value(), fun((value()) -> value()), #write{}} |
                     {compute, key(), roost:computation()} |
                     {fetch, key(), #request{}} |
                     {fetch_many, [key()], #request{}} |
                     {fill, roost:filler(), #write{}, roost_fill:replacing()} |
                     {get_many, [key()]} |
                     {put_many, [{key(), value()}], #write{}} |
                     {delete_many, [key()], spared()} |
                     {delete_where, roost_walk:test(), spared()} |
                     {restore, file:name_all(), roost_import:options()} |
                     {take_turn, key(), pid(), Limit :: pos_integer(), Wait :: timeout()} |
                     {end_turn, key(), pid()} |
                     nodes |
                     sync.

%% An operation that is one call of the NIF.
-type step() :: {lookup, key()} |
                {peek, key()} |
                {ttl, key()} |
                {put, key(), value(), #write{}} |
                {put_new, key(), value(), #write{}} |
                {push, key(), value(), #write{}} |
                {intend, key(), value(), #write{}, transaction()} |
                {put_intended, key(), value(), #write{}, transaction()} |
                {withdraw, key(), transaction()} |
                {expire, key(), timeout()} |
                {delete, key(), spared()} |
                {take, key()} |
                {delete_tag, Tag :: term(), spared()} |
                {clear, spared()} |
                pop |
                {peek_version, key(), roost_nif:token()} |
                {swap, key(), value(), #write{}, Version :: term(), action(), roost_nif:token()} |
                {import, key(), value(), #write{}, history(), replace | keep, Fill :: count()}.

%% What the eviction policy knew of an entry in the cache that it comes from.
-type history() :: {Uses :: count(), Age :: count(), Idle :: timeout()}.

%% What the last step of an update does. `replace' keeps the entry's deadline.
-type action() :: put | replace | delete.

%% Identifies one `defer'. Each of its puts is announced to the NIF when it is called, and is later
%% made or withdrawn. A put is dropped if another write or removal of its key comes in between.
-type transaction() :: pos_integer().

%% How an entry was stored: by a load, by a write that did not look at the key, or by one that did.
%% The last two are the *written* entries.
-type kind() :: loaded | put | atomic.

%% The entries that a removal leaves alone. It is the last element of each removal.
-type spared() :: nothing | atomic | written.

-type count() :: non_neg_integer().

%% What an operation does:
%% - `read' changes no entry;
%% - `load' fills in what is missing from the source, and `restore' from a snapshot;
%% - `add' stores where there is nothing, and `amend' builds on the old value;
%% - `replace' and `remove' say that the old value is wrong;
%% - `evict' removes a value that is still right.
-type access() :: read | load | restore | add | amend | replace | remove | evict.

%% The entries that an operation acts on. `some' means that it picks them as it goes.
-type subject() :: {key, key()} | {keys, [key()]} | {tag, term()} | some | all | none.

-type invalidation() :: {key, key()} |
                        {tag, term()} |
                        all |
                        {sparing, atomic | written, invalidation()} |
                        none.


%% There is no catch-all, and a test checks that each operation has its clause.
-spec classify(operation()) -> {access(), subject()}.
classify({lookup, Key}) -> {read, {key, Key}};
classify({peek, Key}) -> {read, {key, Key}};
classify({ttl, Key}) -> {read, {key, Key}};
classify({get_many, Keys}) -> {read, {keys, Keys}};
classify({peek_version, Key, _Token}) -> {read, {key, Key}};
classify({take_turn, Key, _Pid, _Limit, _Wait}) -> {read, {key, Key}};
classify({end_turn, Key, _Pid}) -> {read, {key, Key}};
classify({intend, Key, _Value, _Write, _Transaction}) -> {read, {key, Key}};
classify({withdraw, Key, _Transaction}) -> {read, {key, Key}};
classify(nodes) -> {read, none};
classify(sync) -> {read, none};
classify({fetch, Key, _Request}) -> {load, {key, Key}};
classify({fetch_many, Keys, _Request}) -> {load, {keys, Keys}};
classify({fill, _Fun, _Write, _Replacing}) -> {load, some};
classify({restore, _Path, _Options}) -> {restore, some};
classify({import, Key, _Value, _Write, _History, _Existing, _Fill}) -> {restore, {key, Key}};
classify({put_new, Key, _Value, _Write}) -> {add, {key, Key}};
classify({incr, Key, _By, _Write}) -> {amend, {key, Key}};
classify({update, Key, _Default, _Fun, _Write}) -> {amend, {key, Key}};
classify({compute, Key, _Fun}) -> {amend, {key, Key}};
classify({swap, Key, _Value, _Write, _Version, replace, _Token}) -> {amend, {key, Key}};
classify({swap, Key, _Value, _Write, _Version, put, _Token}) -> {replace, {key, Key}};
classify({swap, Key, _Value, _Write, _Version, delete, _Token}) -> {remove, {key, Key}};
classify({expire, Key, 0}) -> {remove, {key, Key}};
classify({expire, Key, _Ttl}) -> {amend, {key, Key}};
classify({put, Key, _Value, _Write}) -> {replace, {key, Key}};
classify({put_intended, Key, _Value, _Write, _Transaction}) -> {replace, {key, Key}};
classify({push, Key, _Value, _Write}) -> {replace, {key, Key}};
classify({put_many, Pairs, _Write}) -> {replace, {keys, [ Key || {Key, _Value} <- Pairs ]}};
classify({delete, Key, _Spared}) -> {remove, {key, Key}};
classify({take, Key}) -> {remove, {key, Key}};
classify({delete_many, Keys, _Spared}) -> {remove, {keys, Keys}};
classify({delete_tag, Tag, _Spared}) -> {remove, {tag, Tag}};
classify({delete_where, _Test, _Spared}) -> {remove, some};
classify({clear, _Spared}) -> {remove, all};
classify(pop) -> {evict, some}.


-spec access(operation()) -> access().
access(Operation) ->
    element(1, classify(Operation)).


%% The key of an operation on one key.
-spec key(operation()) -> key().
key(Operation) ->
    {_Access, {key, Key}} = classify(Operation),
    Key.


-spec is_replacing(access()) -> boolean().
is_replacing(Access) ->
    Access =:= replace orelse Access =:= remove.


-spec sparing(spared(), Removal :: operation()) -> operation().
sparing(Spared, Removal) ->
    setelement(tuple_size(Removal), Removal, Spared).


%% What a step that gave `Result' has made stale on other nodes.
-spec invalidation(operation(), Result :: term()) -> invalidation().
invalidation({Name, Subject, Spared}, Result)
  when Name =:= delete orelse Name =:= delete_tag, Spared =/= nothing ->
    {sparing, Spared, invalidation({Name, Subject, nothing}, Result)};
invalidation({clear, Spared}, _Result) when Spared =/= nothing ->
    {sparing, Spared, all};
invalidation(Step, Result) ->
    case {classify(Step), Result} of
        {{Access, _Subject}, _} when Access =:= read; Access =:= restore -> none;
        {{evict, some}, {ok, {Key, _Value}}} -> {key, Key};
        {{evict, some}, error} -> none;
        {{amend, _Subject}, extended} -> none;
        {_, {error, exists}} -> none;
        {_, {error, changed}} -> none;
        {_, {error, busy}} -> none;
        {{_Access, {key, Key}}, _} -> {key, Key};
        {{remove, {tag, Tag}}, _} -> {tag, Tag};
        {{remove, all}, _} -> all
    end.
