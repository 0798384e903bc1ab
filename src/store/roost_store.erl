%% @private
%% Makes one call of the NIF on a cache, and deals with the special answers that it may give.
-module(roost_store).

-export([call/2, call_running/2, resume/3, value/1, here/1, handle/1, info/1, label/1]).
-export([pin/1, setting/2]).

-export_type([call/0, store/0, measured/0]).

-compile({inline, [resume/3, decode/3]}).

-include("../base/roost_internal.hrl").

%% The *store* is this node's entries of a cache. A call on a store is always made here.
-type store() :: {'$roost_store', roost:handle()}.

%% A cache, with the bytes that the NIF can't see in each argument of the call, by position.
-type measured() :: {'$roost_measured',
                     roost:cache() | store(),
                     #{pos_integer() => non_neg_integer() | too_large}}.

%% A function of roost_nif, with its arguments after the cache.
-type call() :: roost_operation:step() | lease_call() | fill_call() | upkeep_call().

-type lease_call() :: {fetch, key()} |
                      {acquire, key(), timeout() | none, age(), #write{}, IsFirst :: boolean()} |
                      {acquire_reload, key(), timeout(), age(), #write{}, Worker :: pid()} |
                      {join, ticket()} |
                      {commit, key(), roost:value(), #write{}, ticket(), Micros :: count()} |
                      {release, ticket(), Micros :: count(), absent | unused | age()} |
                      {abandon_reload, ticket(), Worker :: pid(), age()} |
                      {old_tags, ticket()} |
                      {enqueue | find_in_queue, key(), Tag :: count()} |
                      {set_turn, key(), roost_nif:token()}.

-type fill_call() :: open_fill |
                     {put_filled, key(), roost:value(), #write{}, fill()} |
                     {tagged, Tag :: term()} |
                     {remove_unfilled, key(), fill()} |
                     {close_fill, fill()}.

-type upkeep_call() :: info |
                       {open, local | read | write} |
                       publish |
                       {trap_writes, binary()} |
                       seal |
                       stop |
                       {resize, roost:bound() | keep, roost:bound() | keep} |
                       size |
                       stats |
                       forecast |
                       {top, count()} |
                       {count, Stat :: atom(), count()} |
                       {count_loads, Keys :: count(), Micros :: count(), HasFailed :: boolean()} |
                       purge |
                       {skip_clock, Millis :: count()} |
                       {expire_within, Millis :: count()} |
                       {list, Cursor :: count(), keys | pairs | full} |
                       {list_one, key()} |
                       {hiding, hide | reveal | discard} |
                       loading.

-type key() :: roost:key().
-type age() :: roost_nif:refresh_after().
-type ticket() :: roost_nif:ticket().
-type fill() :: roost_nif:fill().
-type count() :: non_neg_integer().


%% Raises if the cache is not running. If another backend has to make the call, nothing is changed
%% and the result is `{route, Backend, CacheId}'.
-spec call(roost_nif:cache(), call()) -> term().
call(Cache, Call) ->
    resume(invoke(Cache, Call), Cache, Call).


%% As call/2, given what the NIF answered.
-spec resume(term(), roost_nif:cache(), call()) -> term().
resume(Answer, Cache, Call) ->
    case decode(Answer, Cache, Call) of
        unknown_cache -> roost_error:unknown_cache(unwrap(Cache));
        stopped -> stopped(Cache);
        Result -> Result
    end.


-spec stopped(roost_nif:cache()) -> no_return().
stopped({'$roost_measured', {'$roost_store', _Handle}, _Sizes}) -> error(?STOPPED);
stopped({'$roost_store', _Handle}) -> error(?STOPPED);
stopped(Cache) -> roost_error:stopped(unwrap(Cache)).


%% As call/2, for a cache that was running when the caller began and may since have been stopped.
%% One that declines for another reason is a new cache of the same name.
-spec call_running(roost_nif:cache(), call()) -> term() | stopped.
call_running(Cache, Call) ->
    case again(Cache, Call) of
        {route, _Backend, _Id} -> stopped;
        unknown_cache -> stopped;
        Result -> Result
    end.


%% The answers that leave part of the call to Erlang.
decode({measure, Position, Term, Limit}, Cache, Call) ->
    again(measured(Cache, Position, roost_term:hidden_bytes(Term, Limit)), Call);
decode(Answer, Cache, Call) when ?IS_SPECIAL(Answer) ->
    case value(Answer) of
        {ok, _Value} = Hit -> Hit;
        again -> again(Cache, Call)
    end;
decode(Result, _Cache, _Call) ->
    Result.


%% Decodes an answer to its value, unless the NIF has to be asked again. No stored value can be
%% mistaken for such an answer, since the NIF wraps one that looks like it.
-spec value(roost_nif:special()) -> {ok, roost:value()} | again.
value({'$roost', plain, Value}) ->
    {ok, Value};
value({'$roost', declined}) ->
    again;
value({'$roost', Batch, Index}) when is_integer(Batch) ->
    roost_zero_copy:value(Batch, Index);
value(Holes) ->
    Builder = element(2, Holes),
    try
        {ok, Builder:build(Holes)}
    catch
        error:undef -> {ok, roost_nif:build_value(Holes)}
    end.


again(Cache, Call) ->
    decode(invoke(Cache, Call), Cache, Call).


%% A call is named after its NIF. The commonest have their own clause, which saves a lookup.
invoke(Cache, {put, Key, Value, Write}) -> roost_nif:put_with(Cache, Key, Value, Write);
invoke(Cache, {import, A, B, C, D, E, F}) -> roost_nif:import(Cache, A, B, C, D, E, F);
invoke(Cache, {lookup, Key}) -> roost_nif:lookup(Cache, Key);
invoke(Cache, {delete, Key, Spared}) -> roost_nif:delete(Cache, Key, Spared);
invoke(Cache, {acquire, A, B, C, D, E}) -> roost_nif:acquire(Cache, A, B, C, D, E);
invoke(Cache, {commit, A, B, C, D, E}) -> roost_nif:commit(Cache, A, B, C, D, E);
invoke(Cache, Name) when is_atom(Name) -> roost_nif:Name(Cache);
invoke(Cache, {Name, A}) -> roost_nif:Name(Cache, A);
invoke(Cache, {Name, A, B}) -> roost_nif:Name(Cache, A, B);
invoke(Cache, {Name, A, B, C}) -> roost_nif:Name(Cache, A, B, C);
invoke(Cache, {Name, A, B, C, D}) -> roost_nif:Name(Cache, A, B, C, D);
invoke(Cache, {Name, A, B, C, D, E}) -> roost_nif:Name(Cache, A, B, C, D, E);
invoke(Cache, {Name, A, B, C, D, E, F}) -> roost_nif:Name(Cache, A, B, C, D, E, F).


measured({'$roost_measured', Cache, Sizes}, Position, Bytes) ->
    {'$roost_measured', Cache, Sizes#{Position => Bytes}};
measured(Cache, Position, Bytes) ->
    {'$roost_measured', Cache, #{Position => Bytes}}.


unwrap({'$roost_measured', Cache, _Sizes}) -> unwrap(Cache);
unwrap({'$roost_store', Handle}) -> Handle;
unwrap(Cache) -> Cache.


-spec here(roost:handle() | store()) -> store().
here({'$roost_store', _Handle} = Store) -> Store;
here(Handle) -> {'$roost_store', Handle}.


%% A running cache by its handle or as its store, for calls that must all reach the same one.
-spec pin(roost_nif:cache()) -> roost:handle() | store().
pin(Cache) ->
    {ok, Pinned} = call(Cache, {open, local}),
    Pinned.


-spec handle(store()) -> roost:handle().
handle({'$roost_store', Handle}) -> Handle.


%% The handle and the settings of a named cache, if it runs or is starting.
-spec info(atom()) -> {roost:handle() | undefined, roost_nif:info() | stopped}.
info(Name) ->
    case roost_nif:reserved(Name) of
        undefined -> {undefined, stopped};
        Handle -> {Handle, call_running(Handle, info)}
    end.


%% One of the options that only Erlang reads.
-spec setting(roost_nif:cache(), atom()) -> term() | stopped.
setting(Cache, Name) ->
    case call_running(Cache, info) of
        #{settings := Settings} -> map_get(Name, binary_to_term(Settings));
        stopped -> stopped
    end.


%% A named cache goes by its name, however the caller reached it.
-spec label(roost_nif:cache()) -> roost_nif:cache().
label(Name) when is_atom(Name) ->
    Name;
label(Handle) ->
    case call_running(Handle, info) of
        #{name := Name} -> Name;
        _Unnamed -> Handle
    end.
