%% @doc A bounded, shared in-memory cache.
%%
%% Keys and values are any terms, and keys match as `=:=' does. Times are milliseconds. Misuse
%% raises `badarg' with an explanation; what can happen to a correct program is a return value.
%% <a href="reference.html">The reference</a> has every option. In Elixir, use `Roost'.
%% In the types, `duration()' is Elixir's `Duration' struct.
%%
%% Only a cache with `{cluster, partition}' or `{role, client}' gives `{error, unavailable}'.
-module(roost).

-export([start_cache/1, start_cache/2, new/0, new/1, stop_cache/1, whereis/1]).
-export([child_spec/1, start_link/1, caches/0, resize/2]).
-export([get/2, get/3, lookup/2, peek/2, ttl/2, get_many/2, fold/3, keys/1]).
-export([put/3, put/4, put_new/3, put_new/4, put_many/2, put_many/3, expire/3]).
-export([incr/2, incr/3, incr/4, update/4, update/5, compute/3]).
-export([delete/2, take/2, delete_many/2, delete_tag/2, delete_where/2, clear/1, purge/1]).
-export([fetch/3, fetch/4, fetch_many/3, fetch_many/4, get_or_store/3, get_or_store/4, defer/1]).
-export([fill/2, fill/3, warm/1, with_lock/3, with_lock/4]).
-export([push/3, push/4, pop/1, top/2]).
-export([size/1, stats/1, forecast/1, save/2, restore/2, restore/3]).
-export([nodes/1, sync/1]).

-export_type([filler/0, fill_options/0, lock_options/0, restore_options/0]).
-export_type([cache/0, handle/0, key/0, value/0, lifetime/0, bound/0, policy/0]).
-export_type([cache_options/0, child_options/0, bound_options/0]).
-export_type([write_options/0, fetch_options/0, get_or_store_options/0]).
-export_type([loader/0, loader_result/1, batch_loader/0, computation/0]).
-export_type([ranked/0, stats/0, snapshot_error/0]).

-compile({no_auto_import, [nodes/1, size/1, whereis/1]}).
-compile({inline, [get_directly/3, fetch_directly/3]}).

-include("base/roost_internal.hrl").

-type cache() :: atom() | handle().
-type handle() :: reference().
-type key() :: term().
-type value() :: term().
-type lifetime() :: integer() | infinity | duration().
-type duration() :: #{'__struct__' := 'Elixir.Duration', atom() => term()}.
-type bound() :: pos_integer() | infinity.
-type policy() :: adaptive |
                  lru |
                  lfu |
                  {two_tier, Frequent :: pos_integer(), Recent :: pos_integer()}.

-type options(Option) :: [Option | atom()] | #{atom() => term()}.
-type bound_option() :: {max_entries | max_bytes, bound()}.
-type cache_option() :: bound_option() |
                        {ttl, lifetime()} |
                        {idle_ttl, bound() | duration()} |
                        {enabled, boolean()} |
                        {inherit, all | [term()]} |
                        {max_stale, non_neg_integer() | duration()} |
                        {zero_copy, boolean()} |
                        {ttl_jitter, number()} |
                        {refresh_after, timeout() | float() | duration()} |
                        {policy, policy()} |
                        {admit, always | second_miss} |
                        {favor, hits | bytes | load_time} |
                        {history, non_neg_integer()} |
                        {notify, pid() | atom()} |
                        {version, term()} |
                        {handoff, boolean()} |
                        {role, member | client} |
                        {cluster, none | invalidate | partition}.
-type write_option() :: {ttl, lifetime() | keep} | {tags, [term()] | keep}.
-type cache_options() :: options(cache_option()).
-type warmer_option() :: {every | timeout | retry, timeout() | duration()} |
                         {await | required, boolean()}.
-type persist() :: file:name_all() | {file:name_all(), options({every, timeout() | duration()})}.
-type warmer() :: {module(), atom(), [term()]} |
                  {{module(), atom(), [term()]}, options(warmer_option())}.
-type child_option() :: {name, atom()} |
                        {warm, [warmer()]} |
                        {persist, persist() | nil} |
                        {sandbox, boolean()} |
                        cache_option().
-type child_options() :: options(child_option()).
-type bound_options() :: options(bound_option()).
-type write_options() :: lifetime() | options(write_option()).
-type fetch_option() :: write_option() |
                        {timeout, timeout() | duration()} |
                        {refresh_after, timeout() | float() | duration()} |
                        {refresh, background | wait} |
                        {detach, boolean()}.
-type fetch_options() :: lifetime() | options(fetch_option()).
-type get_or_store_options() :: lifetime() | options(fetch_option() | {nil_ttl, lifetime()}).

-type loader_result(Value) :: {ok, Value} |
                              {ok, Value, write_options()} |
                              {ignore, Value} |
                              {error, term()}.
-type loader() :: fun(() -> loader_result(value())) |
                  fun((key()) -> loader_result(value())) |
                  {module(), atom(), [term()]}.
-type batch_loader() :: fun(([key()]) -> loader_result(#{key() => value()})).

-type decision() :: {put, value()} | {put, value(), write_options()} | delete | keep.
-type lock_options() :: options({timeout, timeout() | duration()}).
-type restore_options() :: options({all, boolean()}).
-type filler() :: fun(() -> {ok, [{key(), value()}] | map()} | {error, term()}).
-type fill_options() :: lifetime() | options(write_option() | {replace, Tag :: term()}).

-type computation() :: fun(({ok, value()} | error) -> decision()).

-type ranked() :: #{key := key(), score := number(), tier => frequent | recent}.
-type tier() :: #{entries := non_neg_integer(), max_entries := pos_integer()}.
-type stats() :: #{
                   max_entries := bound(),
                   max_bytes := bound(),
                   hit_ratio := float(),
                   recent_hit_ratio := float(),
                   tiers => #{frequent := tier(), recent := tier()},
                   atom() => non_neg_integer()
                  }.
-type snapshot_error() :: not_a_snapshot |
                          truncated |
                          corrupt |
                          {unsupported_version, non_neg_integer()} |
                          file:posix() |
                          {eio, binary()}.

-define(IS_LOADER(Loader),
        (is_function(Loader, 0) orelse is_function(Loader, 1) orelse
         (tuple_size(Loader) =:= 3 andalso is_atom(element(1, Loader)) andalso
          is_atom(element(2, Loader)) andalso ?IS_PROPER_LIST(element(3, Loader))))).


%% @equiv start_cache(Name, [])
-spec start_cache(atom()) -> {ok, handle()} | {error, already_started}.
start_cache(Name) -> start_cache(Name, []).


%% @doc Starts a named cache. No process owns it: it lasts until {@link stop_cache/1}.
-spec start_cache(atom(), cache_options()) -> {ok, handle()} | {error, already_started}.
start_cache(Name, Options) ->
    case roost_lifecycle:start(roost_config:named_cache(Name, Options)) of
        {ok, Handle, _NoFile} -> {ok, Handle};
        {error, _Taken} -> {error, already_started}
    end.


%% @equiv new([])
-spec new() -> handle().
new() -> new([]).


%% @doc Makes a cache without a name, which is freed with its last reference.
-spec new(cache_options()) -> handle().
new(Options) ->
    {ok, Handle} = roost_nif:new(roost_config:cache(Options)),
    Handle.


%% @doc Frees a cache's memory and its name. Later calls on it raise.
-spec stop_cache(cache()) -> ok.
stop_cache(Cache) -> roost_lifecycle:stop(Cache).


%% @doc The handle of a named cache.
-spec whereis(atom()) -> handle() | undefined.
whereis(Name) when is_atom(Name) ->
    case roost_nif:whereis(Name) of
        undefined -> undefined;
        Handle -> roost_sandbox:resolve(Handle)
    end;
whereis(Name) ->
    roost_error:bad_setting("the name", "an atom", Name).


%% @doc A child that a cache lives as long as. Takes `name', `warm', `persist' and the options
%% of a cache.
-spec child_spec(child_options()) -> supervisor:child_spec().
child_spec(Options) -> roost_owner:child_spec(roost_config:supervised_cache(Options)).


%% @doc Starts what {@link child_spec/1} describes, linked to the caller, as a `gen_server' with a
%% name is started. The child ends when its cache is stopped.
-spec start_link(child_options()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Options) -> roost_owner:start_link(roost_config:supervised_cache(Options)).


%% @doc The names of the running caches, in order.
-spec caches() -> [atom()].
caches() -> lists:sort(roost_nif:names()).


%% @doc Changes the bounds of a running cache, and returns once they hold.
-spec resize(cache(), bound_options()) -> ok.
resize(Cache, Options) ->
    {Entries, Bytes} = roost_config:bounds(Options, roost_dispatch:on_this_node(Cache, info)),
    roost_dispatch:on_this_node(Cache, {resize, Entries, Bytes}).


%% @equiv get(Cache, Key, undefined)
-spec get(cache(), key()) -> value() | undefined.
get(Cache, Key) -> get(Cache, Key, undefined).


%% @doc The key's value, or `Default'.
-spec get(cache(), key(), Default) -> value() | Default.
get(Cache, Key, Default) ->
    case erlang:get(?CONTEXT) of
        undefined -> get_directly(Cache, Key, Default);
        _Context -> decoded(again, Cache, Key, Default)
    end.


get_directly(Cache, Key, Default) ->
    case roost_nif:get(Cache, Key, Default) of
        Answer when ?IS_SPECIAL(Answer) -> decoded(roost_store:value(Answer), Cache, Key, Default);
        Value -> Value
    end.


decoded({ok, Value}, _Cache, _Key, _Default) -> Value;
decoded(error, _Cache, _Key, Default) -> Default;
decoded(again, Cache, Key, Default) -> decoded(lookup(Cache, Key), Cache, Key, Default).


%% @doc As {@link get/2}, but tells any stored value from a miss.
-spec lookup(cache(), key()) -> {ok, value()} | error.
lookup(Cache, Key) ->
    case erlang:get(?CONTEXT) =:= undefined andalso roost_nif:lookup(Cache, Key) of
        {ok, _} = Hit -> Hit;
        false -> roost_dispatch:call(Cache, {lookup, Key});
        Other -> roost_dispatch:resume(Other, Cache, {lookup, Key})
    end.


%% @doc As {@link lookup/2}, but counts as no use.
-spec peek(cache(), key()) -> {ok, value()} | error.
peek(Cache, Key) -> roost_dispatch:call(Cache, {peek, Key}).


%% @doc How long the key has left.
-spec ttl(cache(), key()) -> {ok, timeout()} | error.
ttl(Cache, Key) -> roost_dispatch:call(Cache, {ttl, Key}).


%% @doc The keys that are found, with their values.
-spec get_many(cache(), [key()]) -> #{key() => value()}.
get_many(Cache, Keys) -> roost_dispatch:call(Cache, {get_many, roost_options:keys(Keys)}).


%% @doc Folds over every entry that is there throughout, once. Counts as no use.
-spec fold(cache(), fun(({key(), value()}, Acc) -> Acc), Acc) -> Acc.
fold(Cache, Fun, Acc) when is_function(Fun, 2) ->
    Resolved = roost_sandbox:resolve(Cache),
    AsRead = roost_dispatch:reader(Resolved),
    Visit = fun(Pair, Before) -> lists:foldl(Fun, Before, AsRead(Pair)) end,
    roost_walk:fold(Resolved, Visit, Acc);
fold(_Cache, Fun, _Acc) ->
    Expected = ["a fun of ", roost_shape:form({"Key", "Value"}), " and ", roost_shape:form("Acc")],
    roost_error:expected("the function", Expected, Fun).


%% @doc The keys on this node, in no set order. No value is rebuilt.
-spec keys(cache()) -> [key()].
keys(Cache) -> roost_walk:keys(roost_sandbox:resolve(Cache)).


%% @equiv put(Cache, Key, Value, [])
-spec put(cache(), key(), value()) -> ok | {error, too_large | unavailable}.
put(Cache, Key, Value) ->
    case erlang:get(?CONTEXT) =:= undefined andalso roost_nif:put(Cache, Key, Value) of
        ok -> ok;
        false -> roost_dispatch:call(Cache, {put, Key, Value, #write{}});
        Other -> roost_dispatch:resume(Other, Cache, {put, Key, Value, #write{}})
    end.


%% @doc Stores a value. One that can never fit removes the key's old value, and no other.
-spec put(cache(), key(), value(), write_options()) -> ok | {error, too_large | unavailable}.
put(Cache, Key, Value, Options) ->
    Write = roost_options:write(Options),
    roost_dispatch:call(Cache, {put, Key, Value, Write}).


%% @equiv put_new(Cache, Key, Value, [])
-spec put_new(cache(), key(), value()) -> ok | {error, exists | too_large | unavailable}.
put_new(Cache, Key, Value) -> put_new(Cache, Key, Value, []).


%% @doc Stores a value unless the key has one.
-spec put_new(cache(), key(), value(), write_options()) ->
          ok | {error, exists | too_large | unavailable}.
put_new(Cache, Key, Value, Options) ->
    Write = (roost_options:write(Options))#write{kind = atomic},
    case roost_dispatch:call(Cache, {put_new, Key, Value, Write}) of
        {error, busy} -> put_new_in_turn(Cache, Key, Value, Options);
        Result -> Result
    end.


put_new_in_turn(Cache, Key, Value, Options) ->
    PutIfMissing = fun(error) -> {put, Value, Options};
                      ({ok, _Old}) -> keep
                   end,
    case compute(Cache, Key, PutIfMissing) of
        error -> ok;
        {ok, _Old} -> {error, exists};
        {error, _} = Error -> Error
    end.


%% @equiv put_many(Cache, Pairs, [])
-spec put_many(cache(), [{key(), value()}] | map()) ->
          ok | {error, {too_large, [key()]} | unavailable}.
put_many(Cache, Pairs) -> put_many(Cache, Pairs, []).


%% @doc Stores each pair in turn. Those that are too large don't keep the others out.
-spec put_many(cache(), [{key(), value()}] | map(), write_options()) ->
          ok | {error, {too_large, [key()]} | unavailable}.
put_many(Cache, Pairs, Options) ->
    Write = roost_options:write(Options),
    roost_dispatch:call(Cache, {put_many, roost_options:pairs(Pairs), Write}).


%% @doc Gives a key a new lifetime from now. It never revives an expired key.
-spec expire(cache(), key(), lifetime()) -> ok | error | {error, unavailable}.
expire(Cache, Key, Ttl) ->
    case roost_dispatch:call(Cache, {expire, Key, roost_options:lifetime(Ttl)}) of
        extended -> ok;
        Other -> Other
    end.


%% @equiv incr(Cache, Key, 1, [])
-spec incr(cache(), key()) -> {ok, integer()} | {error, not_an_integer | too_large | unavailable}.
incr(Cache, Key) -> incr(Cache, Key, 1, []).


%% @equiv incr(Cache, Key, By, [])
-spec incr(cache(), key(), integer()) ->
          {ok, integer()} | {error, not_an_integer | too_large | unavailable}.
incr(Cache, Key, By) -> incr(Cache, Key, By, []).


%% @doc Adds to a counter that starts from 0. A `ttl' applies only when this creates the key.
-spec incr(cache(), key(), integer(), write_options()) ->
          {ok, integer()} | {error, not_an_integer | too_large | unavailable}.
incr(Cache, Key, By, Options) when is_integer(By) ->
    roost_dispatch:call(Cache, {incr, Key, By, roost_options:amend(Options)});
incr(_Cache, _Key, By, _Options) ->
    roost_error:expected("the increment", "an integer", By).


%% @equiv update(Cache, Key, Default, Fun, [])
-spec update(cache(), key(), value(), fun((value()) -> value())) ->
          {ok, value()} | {error, too_large | unavailable}.
update(Cache, Key, Default, Fun) -> update(Cache, Key, Default, Fun, []).


%% @doc Atomically stores `Fun' of the value, or of `Default'. `Fun' runs again if the key changes
%% meanwhile, and callers that keep meeting take turns. The key keeps its deadline.
-spec update(cache(), key(), value(), fun((value()) -> value()), write_options()) ->
          {ok, value()} | {error, too_large | unavailable}.
update(Cache, Key, Default, Fun, Options) when is_function(Fun, 1) ->
    roost_dispatch:update(Cache, {update, Key, Default, Fun, roost_options:amend(Options)});
update(_Cache, _Key, _Default, Fun, _Options) ->
    roost_error:expected("the function", "a fun of one argument", Fun).


%% @doc Atomically puts, deletes or keeps a key, as `Fun' decides from what {@link lookup/2} would
%% give. `Fun' may run again, as in {@link update/5}. Gives what it got on its last run.
-spec compute(cache(), key(), computation()) ->
          {ok, value()} | error | {error, too_large | unavailable}.
compute(Cache, Key, Fun) when is_function(Fun, 1) ->
    roost_dispatch:update(Cache, {compute, Key, Fun});
compute(_Cache, _Key, Fun) ->
    roost_error:expected("the function", "a fun of one argument", Fun).


%% @doc Removes a key, and keeps a load of it that is in flight from being stored.
-spec delete(cache(), key()) -> ok | {error, unavailable}.
delete(Cache, Key) -> roost_dispatch:call(Cache, {delete, Key, nothing}).


%% @doc Removes a key and gives its value. Of many takers, one gets it.
-spec take(cache(), key()) -> {ok, value()} | error | {error, unavailable}.
take(Cache, Key) ->
    case roost_dispatch:call(Cache, {take, Key}) of
        {error, busy} -> roost_dispatch:take_in_turn(Cache, Key);
        Result -> Result
    end.


%% @doc Removes each key in turn.
-spec delete_many(cache(), [key()]) -> ok | {error, unavailable}.
delete_many(Cache, Keys) ->
    roost_dispatch:call(Cache, {delete_many, roost_options:keys(Keys), nothing}).


%% @doc Removes the entries that carry a tag, at a cost in proportion to their number.
-spec delete_tag(cache(), term()) -> ok | {error, unavailable}.
delete_tag(Cache, Tag) -> roost_dispatch:call(Cache, {delete_tag, Tag, nothing}).


%% @doc Removes the keys for which `Fun' is true, and keeps their loads in flight from being
%% stored. It looks at every key, on every node of a cluster. Gives the count of entries.
-spec delete_where(cache(), fun((key()) -> term())) -> non_neg_integer() | {error, unavailable}.
delete_where(Cache, Fun) when is_function(Fun, 1) ->
    roost_dispatch:call(Cache, {delete_where, Fun, nothing});
delete_where(_Cache, Fun) ->
    roost_error:expected("the function", "a fun of the key", Fun).


%% @doc Removes every entry, and keeps the loads in flight from being stored.
-spec clear(cache()) -> ok | {error, unavailable}.
clear(Cache) -> roost_dispatch:call(Cache, {clear, nothing}).


%% @doc Removes the expired entries now, and gives their count.
-spec purge(cache()) -> non_neg_integer().
purge(Cache) -> roost_dispatch:on_this_node(Cache, purge).


%% @equiv fetch(Cache, Key, Loader, [])
-spec fetch(cache(), key(), loader()) -> {ok, value()} | {error, term()}.
fetch(Cache, Key, Loader) when ?IS_LOADER(Loader) ->
    case erlang:get(?CONTEXT) of
        undefined -> fetch_directly(Cache, Key, Loader);
        _Context -> fetch(Cache, Key, Loader, [])
    end;
fetch(Cache, Key, Loader) ->
    fetch(Cache, Key, Loader, []).


%% A hit is one NIF call. Only a miss needs a request.
fetch_directly(Cache, Key, Loader) ->
    case roost_nif:fetch(Cache, Key) of
        {ok, _} = Hit ->
            Hit;
        Miss ->
            Request = #request{cache = Cache, loader = Loader},
            roost_or_store:for_fetch(roost_dispatch:resume(Miss, Cache, {fetch, Key, Request}))
    end.


%% @doc The key's value, loaded if it is missing. The loader runs in the calling process, once
%% however many callers ask, and all of them get its result, or its error or exit. A throw goes to
%% its own caller alone.
-spec fetch(cache(), key(), loader(), fetch_options()) -> {ok, value()} | {error, term()}.
fetch(Cache, Key, Loader, Options) when ?IS_LOADER(Loader) ->
    Request = roost_options:fetch(Options, #request{cache = Cache, loader = Loader}),
    roost_or_store:for_fetch(roost_dispatch:call(Cache, {fetch, Key, Request}));
fetch(_Cache, _Key, Loader, _Options) ->
    Expected = ["a fun of no argument, a fun of the key, or ",
                roost_shape:form({"Module", "Function", "Args"})],
    roost_error:expected("the loader", Expected, Loader).


%% @equiv fetch_many(Cache, Keys, Loader, [])
-spec fetch_many(cache(), [key()], batch_loader()) -> {ok, #{key() => value()}} | {error, term()}.
fetch_many(Cache, Keys, Loader) -> fetch_many(Cache, Keys, Loader, []).


%% @doc As {@link fetch/4}, with one call of the loader for the missing keys that nobody is
%% loading.
-spec fetch_many(cache(), [key()], batch_loader(), fetch_options()) ->
          {ok, #{key() => value()}} | {error, term()}.
fetch_many(Cache, Keys, Loader, Options) when is_function(Loader, 1) ->
    Request = roost_options:fetch(Options, #request{cache = Cache, kind = many, loader = Loader}),
    Fetch = {fetch_many, roost_options:keys(Keys), Request},
    roost_or_store:for_fetch(roost_dispatch:call(Cache, Fetch));
fetch_many(_Cache, _Keys, Loader, _Options) ->
    roost_error:expected("the loader", "a fun of the list of missing keys", Loader).


%% @equiv get_or_store(Cache, Key, Fun, [])
-spec get_or_store(cache(), key(), fun(() -> value())) -> value().
get_or_store(Cache, Key, Fun) -> get_or_store(Cache, Key, Fun, []).


%% @doc As {@link fetch/4}, for a function that returns the bare value. `undefined' is stored only
%% for `nil_ttl', by default not at all. `error', or a tuple that starts with it, is returned and
%% not stored. Raises `{fetch_failed, Reason}' where `fetch' would give an error of its own.
-spec get_or_store(cache(), key(), fun(() -> value()), get_or_store_options()) -> value().
get_or_store(Cache, Key, Fun, Options) ->
    case roost_or_store:fetch(Cache, Key, Fun, Options, undefined) of
        {ok, Value} -> Value;
        {error, Reason} -> error({fetch_failed, Reason})
    end.


%% @equiv fill(Cache, Fun, [])
-spec fill(cache(), filler()) -> {ok, non_neg_integer()} | {error, term()}.
fill(Cache, Fun) -> fill(Cache, Fun, []).


%% @doc Stores the pairs that `Fun' reads from the source, and gives their count. A key that was
%% written or deleted after `Fun' began is left out. With `{replace, Tag}' the pairs get that tag,
%% and the other entries that have it are removed. One that was cut short gives
%% `{error, interrupted}'.
-spec fill(cache(), filler(), fill_options()) -> {ok, non_neg_integer()} | {error, term()}.
fill(Cache, Fun, Options) when is_function(Fun, 0) ->
    {Write, Replacing} = roost_options:fill(Options),
    roost_dispatch:call(Cache, {fill, Fun, Write, Replacing});
fill(_Cache, Fun, _Options) ->
    roost_error:expected("the function", "a fun of no argument", Fun).


%% @doc Runs the cache's warmers now, one after another. Gives the first error, if any has one.
-spec warm(cache()) -> ok | {error, term()}.
warm(Cache) -> roost_owner:warm(Cache).


%% @equiv with_lock(Cache, Key, Fun, [])
-spec with_lock(cache(), key(), fun(() -> Result)) -> {ok, Result} | {error, timeout}.
with_lock(Cache, Key, Fun) -> with_lock(Cache, Key, Fun, []).


%% @doc Runs `Fun' in the caller, while no other process of the cache's nodes runs one for the key.
%% A node's callers are served in order, and a holder may take its lock again. It touches no entry.
-spec with_lock(cache(), key(), fun(() -> Result), lock_options()) ->
          {ok, Result} | {error, timeout}.
with_lock(Cache, Key, Fun, Options) when is_function(Fun, 0) ->
    Timeout = roost_options:lock_timeout(Options),
    case roost_lock:lock(roost_sandbox:resolve(Cache), Key, Timeout) of
        {ok, Unlock} -> {ok, roost_defer:holding(Fun, Unlock)};
        {error, timeout} -> {error, timeout}
    end;
with_lock(_Cache, _Key, Fun, _Options) ->
    roost_error:expected("the function", "a fun of no argument", Fun).


%% @doc Wraps a database transaction. While `Fun' runs, this process's fetches call their loader and
%% neither read, store nor share. Its removals take effect at once, and again when `Fun' ends. Its
%% puts are made then, unless `Fun' raises or gives a tuple that starts with `error'.
-spec defer(fun(() -> Result)) -> Result.
defer(Fun) when is_function(Fun, 0) -> roost_dispatch:defer(Fun);
defer(Fun) -> roost_error:expected("the function", "a fun of no argument", Fun).


%% @equiv push(Cache, Key, Value, [])
-spec push(cache(), key(), value()) -> {ok, [{key(), value()}]} | {error, too_large | unavailable}.
push(Cache, Key, Value) -> push(Cache, Key, Value, []).


%% @doc As {@link put/4}, but gives the entries that were evicted to make room.
-spec push(cache(), key(), value(), write_options()) ->
          {ok, [{key(), value()}]} | {error, too_large | unavailable}.
push(Cache, Key, Value, Options) ->
    Write = roost_options:write(Options),
    roost_dispatch:call(Cache, {push, Key, Value, Write}).


%% @doc Removes what would be evicted next.
-spec pop(cache()) -> {ok, {key(), value()}} | error.
pop(Cache) -> roost_dispatch:call(Cache, pop).


%% @doc The most valued keys, best first. It looks at every entry.
-spec top(cache(), non_neg_integer()) -> [ranked()].
top(Cache, Count) when is_integer(Count), Count >= 0 ->
    roost_dispatch:on_this_node(Cache, {top, min(Count, 1 bsl 32 - 1)});
top(_Cache, Count) ->
    roost_error:bad_setting("the count", "a non-negative integer", Count).


%% @doc The number of entries, with those that have expired but not yet left.
-spec size(cache()) -> non_neg_integer().
size(Cache) -> roost_dispatch:on_this_node(Cache, size).


%% @doc The cache's size, bounds and counters.
-spec stats(cache()) -> stats().
stats(Cache) -> roost_dispatch:on_this_node(Cache, stats).


%% @doc The hit ratio to expect at 0.5, 1, 2 and 4 times the present size.
-spec forecast(cache()) -> {ok, [{float(), float()}]} | {error, not_enough_data | unsupported}.
forecast(Cache) -> roost_dispatch:on_this_node(Cache, forecast).


%% @doc Writes a snapshot, which replaces the file only once it is whole.
-spec save(cache(), file:name_all()) -> {ok, non_neg_integer()} | {error, snapshot_error()}.
save(Cache, Path) -> roost_snapshot:save(roost_sandbox:resolve(Cache), Path).


%% @equiv restore(Cache, Path, [])
-spec restore(cache(), file:name_all()) ->
          {ok, non_neg_integer()} | {error, snapshot_error() | interrupted | unavailable}.
restore(Cache, Path) -> restore(Cache, Path, []).


%% @doc Adds those of a snapshot's entries that still mean the same here, or with `all' every one.
%% A snapshot is trusted input: it can create atoms.
-spec restore(cache(), file:name_all(), restore_options()) ->
          {ok, non_neg_integer()} | {error, snapshot_error() | interrupted | unavailable}.
restore(Cache, Path, Options) ->
    roost_dispatch:call(Cache, {restore, Path, roost_options:parse(Options, restore)}).


%% @doc The nodes that share the cache, with this one, in order.
-spec nodes(cache()) -> [node(), ...].
nodes(Cache) -> roost_dispatch:call(Cache, nodes).


%% @doc Returns `ok' once the connected nodes have applied this node's earlier invalidations.
-spec sync(cache()) -> ok | {error, {unconfirmed | incompatible, [node(), ...]}}.
sync(Cache) -> roost_dispatch:call(Cache, sync).
