%% @doc For programs written against the `kiss_cache' library: replace the module name.
%%
%% The caches are ordinary Roost caches, bounded by the default `max_bytes'.
-module(roost_kiss).

-export([start_cache/1, put/3, put/4, put/5, get/2, get/3]).
-export([delete/2, delete_all/1, delete_all_expired/1]).
-export([fetch/4, fetch/5, fetch/6, fetch/8, fetch_noserialize/8, make_fetch_key/5]).

-include("base/roost_internal.hrl").

%% Whether to remove the expired entries now, or one time in how many.
-type cleanup() :: boolean() | non_neg_integer().
-type check() :: fun((term()) -> commit | ignore) | nil.
-type apply() :: fun((module(), atom(), [term()]) -> term()).

-define(DEFAULT_TTL, 10000).


%% @doc Starts a cache, unless it runs already: unlike a table, it outlives its caller.
-spec start_cache(atom()) -> atom().
start_cache(Name) ->
    _ = roost:start_cache(Name),
    Name.


%% @equiv put(Cache, Key, Value, 10000, false)
-spec put(roost:cache(), roost:key(), roost:value()) -> ok.
put(Cache, Key, Value) -> put(Cache, Key, Value, ?DEFAULT_TTL).


%% @equiv put(Cache, Key, Value, Ttl, false)
-spec put(roost:cache(), roost:key(), roost:value(), integer()) -> ok.
put(Cache, Key, Value, Ttl) -> put(Cache, Key, Value, Ttl, false).


%% @doc Stores a value, if it fits the cache.
-spec put(roost:cache(), roost:key(), roost:value(), integer(), cleanup()) -> ok.
put(Cache, Key, Value, Ttl, Cleanup) ->
    IsDue = is_due(Cleanup),
    _ = roost:put(Cache, Key, Value, [{ttl, Ttl}]),
    clean_up(Cache, IsDue).


%% @equiv get(Cache, Key, nil)
-spec get(roost:cache(), roost:key()) -> roost:value() | nil.
get(Cache, Key) -> roost:get(Cache, Key, nil).


%% @doc The key's value, or `Default'.
-spec get(roost:cache(), roost:key(), Default) -> roost:value() | Default.
get(Cache, Key, Default) -> roost:get(Cache, Key, Default).


%% @doc Removes a key.
-spec delete(roost:cache(), roost:key()) -> true.
delete(Cache, Key) ->
    ok = roost:delete(Cache, Key),
    true.


%% @doc Removes every entry.
-spec delete_all(roost:cache()) -> true.
delete_all(Cache) ->
    ok = roost:clear(Cache),
    true.


%% @doc Removes the expired entries, and gives their count.
-spec delete_all_expired(roost:cache()) -> non_neg_integer().
delete_all_expired(Cache) -> roost:purge(Cache).


%% @doc The result of a call, cached for 10 seconds.
-spec fetch(roost:cache(), module(), atom(), [term()]) -> term().
fetch(Cache, Module, Function, Args) -> fetch(Cache, Module, Function, Args, ?DEFAULT_TTL).


%% @doc As {@link fetch/4}, with a check of the result or a lifetime.
-spec fetch(roost:cache(), module(), atom(), [term()], check() | integer()) -> term().
fetch(Cache, Module, Function, Args, Ttl) when is_integer(Ttl) ->
    fetch(Cache, Module, Function, Args, Ttl, false);
fetch(Cache, Module, Function, Args, Check) when is_function(Check) ->
    fetch(Cache, Module, Function, Args, Check, fun erlang:apply/3, ?DEFAULT_TTL, false).


%% @doc As {@link fetch/4}, with a lifetime and a cleanup.
-spec fetch(roost:cache(), module(), atom(), [term()], integer(), cleanup()) -> term().
fetch(Cache, Module, Function, Args, Ttl, Cleanup) ->
    fetch(Cache, Module, Function, Args, nil, fun erlang:apply/3, Ttl, Cleanup).


%% @doc The result of `Apply(Module, Function, Args)', computed once however many ask, and stored
%% unless `Check' gives `ignore' for it. A crash reaches every caller as a throw of
%% the reason that it would end a process with.
-spec fetch(roost:cache(), module(), atom(), [term()], check(), apply(), integer(), cleanup()) ->
          term().
fetch(Cache, Module, Function, Args, Check, Apply, Ttl, Cleanup) ->
    Key = make_fetch_key(Module, Function, Args, Check, Apply),
    IsDue = is_due(Cleanup),
    Load = fun() ->
                   clean_up(Cache, IsDue),
                   load_catching(Key)
           end,
    Write = #write{ttl = roost_options:lifetime(Ttl)},
    Request = #request{cache = Cache, loader = Load, write = Write, timeout = infinity},
    case roost_dispatch:call(Cache, {fetch, Key, Request}) of
        {ok, Result} ->
            Result;
        {error, {?RETURNED, Reason}} ->
            throw(Reason);
        {error, Reason} ->
            {current_stacktrace, Stacktrace} = process_info(self(), current_stacktrace),
            throw({Reason, Stacktrace})
    end.


%% @doc As {@link fetch/8}, but every caller that misses computes the result for itself, and gets
%% a crash as it was raised.
-spec fetch_noserialize(roost:cache(),
                        module(),
                        atom(),
                        [term()],
                        check(),
                        apply(),
                        integer(),
                        cleanup()) -> term().
fetch_noserialize(Cache, Module, Function, Args, Check, Apply, Ttl, Cleanup) ->
    Key = make_fetch_key(Module, Function, Args, Check, Apply),
    case roost:lookup(Cache, Key) of
        {ok, Cached} ->
            Cached;
        error ->
            case load(Key) of
                {ok, Result} ->
                    put(Cache, Key, Result, Ttl, Cleanup),
                    Result;
                {ignore, Result} ->
                    Result
            end
    end.


%% @doc The key that `fetch' stores a result under.
-spec make_fetch_key(module(), atom(), [term()], check(), apply()) ->
          {fetch, module(), atom(), [term()], check(), apply()}.
make_fetch_key(Module, Function, Args, Check, Apply) ->
    {fetch, Module, Function, Args, Check, Apply}.


load({fetch, Module, Function, Args, nil, Apply}) ->
    {ok, Apply(Module, Function, Args)};
load({fetch, Module, Function, Args, Check, Apply}) ->
    Result = Apply(Module, Function, Args),
    case Check(Result) of
        commit -> {ok, Result};
        ignore -> {ignore, Result}
    end.


%% A throw is raised as an error, so that it too reaches the waiters.
load_catching(Key) ->
    try
        load(Key)
    catch
        exit:Reason -> {error, {?RETURNED, Reason}};
        error:Reason:Stacktrace -> {error, {?RETURNED, {Reason, Stacktrace}}};
        throw:Thrown:Stacktrace -> {error, {?RETURNED, {{nocatch, Thrown}, Stacktrace}}}
    end.


is_due(Cleanup) when is_boolean(Cleanup) ->
    Cleanup;
is_due(0) ->
    false;
is_due(Odds) when is_integer(Odds), Odds > 0 ->
    rand:uniform(Odds) =:= 1;
is_due(Other) ->
    roost_error:bad_setting("the cleanup", "true, false or a non-negative integer", Other).


clean_up(Cache, true) ->
    _ = roost:purge(Cache),
    ok;
clean_up(_Cache, false) ->
    ok.
