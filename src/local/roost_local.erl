%% @private
%% The backend of a cache on one node. Lists of keys are walked here, where the scheduler can
%% interrupt them.
%%
%% An operation's first call of the NIF may find that the cache has another backend. That answer is
%% passed up unread.
-module(roost_local).
-behaviour(roost_backend).

-export([call/2]).

-include("../base/roost_internal.hrl").


-spec call(roost_nif:cache(), roost_operation:operation()) -> term().
call(Cache, {fetch, Key, #request{cache = Cache} = Request}) ->
    roost_fetch:fetch(Key, Request);
call(Cache, {fetch, Key, Request}) ->
    roost_fetch:fetch(Key, Request#request{cache = Cache});
call(Cache, {fetch_many, Keys, Request}) ->
    Fetch = fun(_Handle) -> roost_fetch_loop:run(Keys, first, Request#request{cache = Cache}) end,
    open(Cache, read, Fetch);
call(Cache, {fill, Fun, Write, Replacing}) ->
    open(Cache, read, fun(Handle) -> roost_fill:run(Handle, Fun, Write, Replacing) end);
call(Cache, {get_many, Keys}) ->
    open(Cache, read, fun(Handle) -> get_many(Handle, Keys) end);
call(Cache, {incr, _Key, _By, _Write} = Operation) ->
    in_steps(Cache, Operation);
call(Cache, {update, _Key, _Default, _Fun, _Write} = Operation) ->
    in_steps(Cache, Operation);
call(Cache, {compute, _Key, _Fun} = Operation) ->
    in_steps(Cache, Operation);
call(Cache, {put_many, _Pairs, _Write} = Operation) ->
    batch(Cache, Operation);
call(Cache, {delete_many, _Keys, _Spared} = Operation) ->
    batch(Cache, Operation);
call(Cache, {restore, Path, Options}) ->
    open(Cache, write, fun(Handle) -> roost_import:restore(Handle, Path, Options) end);
call(Cache, {delete_where, Test, Spared}) ->
    open(Cache, write, fun(Handle) -> delete_where(Handle, Test, Spared) end);
call(Cache, {take_turn, Key, Pid, Limit, Wait}) ->
    roost_turns:take(Cache, Key, Pid, Limit, Wait);
call(Cache, {end_turn, Key, Pid}) ->
    roost_turns:finish(Cache, Key, Pid);
call(Cache, nodes) ->
    open(Cache, write, fun(_Handle) -> [node()] end);
call(Cache, sync) ->
    open(Cache, write, fun(_Handle) -> ok end);
call(Cache, Step) ->
    roost_store:call(Cache, Step).


%% So that all the work reaches one cache, even if its name passes to another meanwhile.
open(Cache, Access, Work) ->
    case roost_store:call(Cache, {open, Access}) of
        {ok, Handle} -> Work(Handle);
        {route, _Backend, _Id} = Route -> Route
    end.


batch(Cache, Operation) ->
    open(Cache, write, fun(Handle) -> in_steps(Handle, Operation) end).


in_steps(Cache, Operation) ->
    roost_steps:run(fun(Step) -> step(Cache, Step) end, Operation).


%% The two steps of an update are written out here, which saves a tenth of its time.
step(Cache, {peek_version, Key, Token} = Step) ->
    case roost_nif:peek_version(Cache, Key, Token) of
        {ok, _Value, _Version} = Found -> Found;
        Other -> roost_store:resume(Other, Cache, Step)
    end;
step(Cache, {swap, Key, Value, Write, Version, Action, Token} = Step) ->
    case roost_nif:swap(Cache, Key, Value, Write, Version, Action, Token) of
        ok -> ok;
        Other -> roost_store:resume(Other, Cache, Step)
    end;
step(Cache, Step) ->
    call(Cache, Step).


get_many(Handle, Keys) ->
    maps:from_list([ {Key, Value}
                     || Key <- Keys, {ok, Value} <- [roost_store:call(Handle, {lookup, Key})] ]).


delete_where(Handle, Test, Spared) ->
    Page = fun(Position) -> roost_walk:page(Handle, Position) end,
    Delete = fun(Keys) -> batch(Handle, {delete_many, Keys, Spared}) end,
    roost_walk:delete_where(Page, Test, Delete).
