%% @private
%% Atomic changes of one key: read, decide, and write only if the value is still the same. A caller
%% that keeps losing that race waits for the key's turn.
-module(roost_update).

-export([incr/4, update/5, compute/3]).

%% The races to lose before waiting. Adding again costs far less than a turn does.
-define(UPDATE_RACES, 3).
-define(INCR_RACES,   64).

%% A turn ends after this long, or after several times what the function took before, in case it hangs.
-define(LEAST_TURN, 5000).
-define(TURN_RUNS,  4).

-define(IS_LOST(Reason), (Reason =:= changed orelse Reason =:= busy)).


-spec incr(roost_local:step(), roost:key(), integer(), roost_options:write()) -> {ok, integer()} | {error, atom()}.
incr(Step, Key, By, Options) ->
    Add = fun({ok, Count}) when is_integer(Count) -> replace(Count + By, Options);
             ({ok, _Other}) -> {keep, {error, not_an_integer}};
             (error) -> replace(By, Options)
          end,
    change(Step, Key, Add, ?INCR_RACES).


-spec update(roost_local:step(), roost:key(), term(), fun((term()) -> term()), roost_options:write()) -> {ok, term()} | {error, atom()}.
update(Step, Key, Default, Fun, Options) ->
    change(Step, Key, fun({ok, Old}) -> replace(Fun(Old), Options); (error) -> replace(Fun(Default), Options) end, ?UPDATE_RACES).


replace(New, Options) -> {replace, New, Options, {ok, New}}.


-spec compute(roost_local:step(), roost:key(), roost:computation()) -> {ok, term()} | error | {error, atom()}.
compute(Step, Key, Fun) ->
    change(Step, Key, fun(Found) -> decision(Fun(Found), Found) end, ?UPDATE_RACES).


decision({put, Value}, Found) -> {put, Value, {default, []}, Found};
decision({put, Value, Options}, Found) -> {put, Value, roost_options:write(Options), Found};
decision(delete, Found) -> {delete, [], {default, []}, Found};
decision(keep, Found) -> {keep, Found};
decision(Other, _Found) -> roost_error:expected("the function's result", "`{put, Value}`, `{put, Value, WriteOpts}`, `delete` or `keep`", Other).


change(Step, Key, Decide, 0) ->
    try
        in_turn(Step, Key, Decide, ?LEAST_TURN)
    after
        Step(end_turn, [Key, self()])
    end;
change(Step, Key, Decide, Races) ->
    case attempt(Step, Key, Decide, 0) of
        {error, Lost} when ?IS_LOST(Lost) -> change(Step, Key, Decide, Races - 1);
        Result -> Result
    end.


in_turn(Step, Key, Decide, Limit) ->
    case Step(take_turn, [Key, self(), Limit, infinity]) of
        {ok, Token} ->
            Started = erlang:monotonic_time(millisecond),
            case attempt(Step, Key, Decide, Token) of
                {error, Lost} when ?IS_LOST(Lost) -> in_turn(Step, Key, Decide, max(Limit, ?TURN_RUNS * (erlang:monotonic_time(millisecond) - Started)));
                Result -> Result
            end;
        waiting ->
            in_turn(Step, Key, Decide, Limit);
        {error, _} = Error ->
            Error
    end.


attempt(Step, Key, Decide, Token) ->
    case Step(peek_version, [Key, Token]) of
        {ok, Value, Version} -> act(Step, Key, Decide({ok, Value}), Version, Token);
        error -> act(Step, Key, Decide(error), absent, Token);
        BusyOrDeclined -> BusyOrDeclined
    end.


act(Step, Key, {Action, Value, {Ttl, Tags}, Result}, Version, Token) ->
    case Step(swap, [Key, Value, Ttl, Tags, Version, Action, Token]) of
        ok -> Result;
        Other -> Other
    end;
act(_Step, _Key, {keep, Result}, _Version, _Token) ->
    Result.
