%% @private
%% Makes one call of the NIF on a cache, and deals with the special answers that it may give.
-module(roost_store).

-export([call/2, call_running/2, resume/3, value/1, here/1, handle/1, info/1, label/1]).

-export_type([call/0, store/0, measured/0]).

-compile({inline, [resume/3, decode/3]}).

-include("../base/roost_internal.hrl").

%% This node's entries of a cache. A call on them is always made here.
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
                      {line_up | find_in_line, key(), Tag :: count()} |
                      {set_turn, key(), roost_nif:token()}.

-type fill_call() :: open_fill |
                     {put_filled, key(), roost:value(), #write{}, fill(), Origin :: term()} |
                     {tagged, Tag :: term()} |
                     {remove_unfilled, key(), fill()} |
                     {close_fill, fill()}.

-type upkeep_call() :: info |
                       {open, local | read | write} |
                       seal |
                       stop |
                       {resize, roost:bound() | keep, roost:bound() | keep} |
                       size |
                       stats |
                       forecast |
                       {top, count()} |
                       {count, Stat :: atom(), count()} |
                       default_times |
                       claim_warning |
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
        stopped -> roost_error:stopped(unwrap(Cache));
        Result -> Result
    end.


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


%% The value that an answer stands for, unless the NIF has to be asked again. No stored value can be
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


invoke(Cache, {lookup, Key}) ->
    roost_nif:lookup(Cache, Key);
invoke(Cache, {peek, Key}) ->
    roost_nif:peek(Cache, Key);
invoke(Cache, {ttl, Key}) ->
    roost_nif:ttl(Cache, Key);
invoke(Cache, {put, Key, Value, Write}) ->
    roost_nif:put_with(Cache, Key, Value, Write);
invoke(Cache, {put_new, Key, Value, Write}) ->
    roost_nif:put_new(Cache, Key, Value, Write);
invoke(Cache, {push, Key, Value, Write}) ->
    roost_nif:push(Cache, Key, Value, Write);
invoke(Cache, {expire, Key, Ttl}) ->
    roost_nif:expire(Cache, Key, Ttl);
invoke(Cache, {delete, Key}) ->
    roost_nif:delete(Cache, Key);
invoke(Cache, {take, Key}) ->
    roost_nif:take(Cache, Key);
invoke(Cache, {delete_tag, Tag}) ->
    roost_nif:delete_tag(Cache, Tag);
invoke(Cache, clear) ->
    roost_nif:clear(Cache);
invoke(Cache, pop) ->
    roost_nif:pop(Cache);
invoke(Cache, {peek_version, Key, Token}) ->
    roost_nif:peek_version(Cache, Key, Token);
invoke(Cache, {swap, Key, Value, Write, Version, Action, Token}) ->
    roost_nif:swap(Cache, Key, Value, Write, Version, Action, Token);
invoke(Cache, {put_saved, Key, Value, Write, Uses, Age}) ->
    roost_nif:put_saved(Cache, Key, Value, Write, Uses, Age);
invoke(Cache, {fetch, Key}) ->
    roost_nif:fetch(Cache, Key);
invoke(Cache, {acquire, Key, Timeout, Age, Write, IsFirst}) ->
    roost_nif:acquire(Cache, Key, Timeout, Age, Write, IsFirst);
invoke(Cache, {acquire_reload, Key, Timeout, Age, Write, Worker}) ->
    roost_nif:acquire_reload(Cache, Key, Timeout, Age, Write, Worker);
invoke(Cache, {join, Ticket}) ->
    roost_nif:join(Cache, Ticket);
invoke(Cache, {commit, Key, Value, Write, Ticket, Micros}) ->
    roost_nif:commit(Cache, Key, Value, Write, Ticket, Micros);
invoke(Cache, {release, Ticket, Micros, How}) ->
    roost_nif:release(Cache, Ticket, Micros, How);
invoke(Cache, {abandon_reload, Ticket, Worker, Age}) ->
    roost_nif:abandon_reload(Cache, Ticket, Worker, Age);
invoke(Cache, {set_turn, Key, Token}) ->
    roost_nif:set_turn(Cache, Key, Token);
invoke(Cache, {old_tags, Ticket}) ->
    roost_nif:old_tags(Cache, Ticket);
invoke(Cache, {line_up, Key, Tag}) ->
    roost_nif:line_up(Cache, Key, Tag);
invoke(Cache, {find_in_line, Key, Tag}) ->
    roost_nif:find_in_line(Cache, Key, Tag);
invoke(Cache, {skip_clock, Millis}) ->
    roost_nif:skip_clock(Cache, Millis);
invoke(Cache, open_fill) ->
    roost_nif:open_fill(Cache);
invoke(Cache, {put_filled, Key, Value, Write, Fill, Origin}) ->
    roost_nif:put_filled(Cache, Key, Value, Write, Fill, Origin);
invoke(Cache, {tagged, Tag}) ->
    roost_nif:tagged(Cache, Tag);
invoke(Cache, {remove_unfilled, Key, Fill}) ->
    roost_nif:remove_unfilled(Cache, Key, Fill);
invoke(Cache, {close_fill, Fill}) ->
    roost_nif:close_fill(Cache, Fill);
invoke(Cache, seal) ->
    roost_nif:seal(Cache);
invoke(Cache, info) ->
    roost_nif:info(Cache);
invoke(Cache, {open, Access}) ->
    roost_nif:open(Cache, Access);
invoke(Cache, stop) ->
    roost_nif:stop(Cache);
invoke(Cache, {resize, Entries, Bytes}) ->
    roost_nif:resize(Cache, Entries, Bytes);
invoke(Cache, size) ->
    roost_nif:size(Cache);
invoke(Cache, stats) ->
    roost_nif:stats(Cache);
invoke(Cache, forecast) ->
    roost_nif:forecast(Cache);
invoke(Cache, {top, Count}) ->
    roost_nif:top(Cache, Count);
invoke(Cache, {count, Stat, Count}) ->
    roost_nif:count(Cache, Stat, Count);
invoke(Cache, default_times) ->
    roost_nif:default_times(Cache);
invoke(Cache, claim_warning) ->
    roost_nif:claim_warning(Cache);
invoke(Cache, purge) ->
    roost_nif:purge(Cache);
invoke(Cache, {expire_within, Millis}) ->
    roost_nif:expire_within(Cache, Millis);
invoke(Cache, {list, Cursor, Detail}) ->
    roost_nif:list(Cache, Cursor, Detail);
invoke(Cache, {list_one, Key}) ->
    roost_nif:list_one(Cache, Key);
invoke(Cache, {hiding, Step}) ->
    roost_nif:hiding(Cache, Step);
invoke(Cache, loading) ->
    roost_nif:loading(Cache).


measured({'$roost_measured', Cache, Sizes}, Position, Bytes) ->
    {'$roost_measured', Cache, Sizes#{Position => Bytes}};
measured(Cache, Position, Bytes) ->
    {'$roost_measured', Cache, #{Position => Bytes}}.


unwrap({'$roost_measured', Cache, _Sizes}) -> unwrap(Cache);
unwrap({'$roost_store', Handle}) -> Handle;
unwrap(Cache) -> Cache.


-spec here(roost:handle()) -> store().
here(Handle) -> {'$roost_store', Handle}.


%% The handle of a running cache, for work of several calls that must all reach the same one.
-spec handle(roost_nif:cache()) -> roost:handle().
handle(Cache) ->
    {ok, Handle} = call(unwrap(Cache), {open, local}),
    Handle.


%% The handle and the settings of a named cache, if it runs.
-spec info(atom()) -> {roost:handle() | undefined, roost_nif:info() | stopped}.
info(Name) ->
    case roost_nif:whereis(Name) of
        undefined -> {undefined, stopped};
        Handle -> {Handle, call_running(Handle, info)}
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
