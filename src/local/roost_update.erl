%% @private
%% Atomic changes of one key: read, decide, and write only if the value is still the same. A caller
%% that keeps losing that race waits for the key's turn.
-module(roost_update).

-export([incr/4, update/5, compute/3]).

-include("../base/roost_internal.hrl").

%% The races that an update loses before it waits for a turn. A retry costs far less than a turn.
-define(UPDATE_RACES, 3).
-define(INCR_RACES,   64).

%% In case the function hangs, a turn ends after this long, or after several times what the
%% function took before.
-define(LEAST_TURN, 5000).
-define(TURN_RUNS,  4).

-define(IS_LOST(Reason), (Reason =:= changed orelse Reason =:= busy)).

-type result() :: {ok, term()} | {error, atom()}.


-spec incr(roost_steps:stepper(), roost:key(), integer(), #write{}) -> result().
incr(Make, Key, By, Write) ->
    Add = fun({ok, Count}) when is_integer(Count) -> replace(Count + By, Write#write{ttl = keep});
             ({ok, _Other}) -> {keep, {error, not_an_integer}};
             (error) -> replace(By, Write)
          end,
    change(Make, Key, Add, ?INCR_RACES).


-spec update(roost_steps:stepper(), roost:key(), term(), fun((term()) -> term()), #write{}) ->
          result().
update(Make, Key, Default, Fun, Write) ->
    Update = fun({ok, Old}) -> replace(Fun(Old), Write#write{ttl = keep});
                (error) -> replace(Fun(Default), Write)
             end,
    change(Make, Key, Update, ?UPDATE_RACES).


replace(New, Write) -> {replace, New, Write, {ok, New}}.


-spec compute(roost_steps:stepper(), roost:key(), roost:computation()) -> result() | error.
compute(Make, Key, Fun) ->
    change(Make, Key, fun(Found) -> decision(Fun(Found), Found) end, ?UPDATE_RACES).


decision({put, Value}, Found) ->
    decision({put, Value, []}, Found);
decision({put, Value, {?WRITE, Write}}, Found) ->
    {put, Value, Write, Found};
decision({put, Value, Options}, Found) ->
    {put, Value, roost_options:amend(Options), Found};
decision(delete, Found) ->
    {delete, [], #write{}, Found};
decision(keep, Found) ->
    {keep, Found};
decision(Other, _Found) ->
    Expected = roost_shape:one_of([{put, "Value"}, {put, "Value", "WriteOpts"}, delete, keep]),
    roost_error:expected("the function's result", Expected, Other).


change(Make, Key, Decide, 0) ->
    try
        in_turn(Make, Key, Decide, ?LEAST_TURN)
    after
        Make({end_turn, Key, self()})
    end;
change(Make, Key, Decide, Races) ->
    case attempt(Make, Key, Decide, 0) of
        {error, Lost} when ?IS_LOST(Lost) -> change(Make, Key, Decide, Races - 1);
        Result -> Result
    end.


in_turn(Make, Key, Decide, Limit) ->
    case Make({take_turn, Key, self(), Limit, infinity}) of
        {ok, Token} -> use_turn(Make, Key, Decide, Limit, Token);
        waiting -> in_turn(Make, Key, Decide, Limit);
        {error, _} = Error -> Error
    end.


use_turn(Make, Key, Decide, Limit, Token) ->
    Started = erlang:monotonic_time(millisecond),
    case attempt(Make, Key, Decide, Token) of
        {error, Lost} when ?IS_LOST(Lost) ->
            Took = erlang:monotonic_time(millisecond) - Started,
            Took >= Limit andalso Limit > ?LEAST_TURN andalso refuse_endless(),
            in_turn(Make, Key, Decide, max(Limit, ?TURN_RUNS * Took));
        Result ->
            Result
    end.


-spec refuse_endless() -> no_return().
refuse_endless() ->
    roost_error:misuse("the function of an update outlasted two turns in a row; it may be waiting "
                       "for a process that updates the same key",
                       []).


attempt(Make, Key, Decide, Token) ->
    case Make({peek_version, Key, Token}) of
        {ok, Value, Version} -> act(Make, Key, Decide({ok, Value}), Version, Token);
        error -> act(Make, Key, Decide(error), absent, Token);
        {left_out, Version} -> act(Make, Key, Decide(error), Version, Token);
        BusyOrRouted -> BusyOrRouted
    end.


act(Make, Key, {Action, Value, Write, Result}, Version, Token) ->
    case Make({swap, Key, Value, Write, Version, Action, Token}) of
        ok -> Result;
        Other -> Other
    end;
act(_Make, _Key, {keep, Result}, _Version, _Token) ->
    Result.
