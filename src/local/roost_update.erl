%% @private
%% Atomic changes of one key: read, compute, and write only if the value is still the same.
-module(roost_update).

-export([incr/4, update/5]).


-spec incr(roost_local:step(), roost:key(), integer(), roost_options:write()) -> {ok, integer()} | {error, atom()}.
incr(Step, Key, By, Options) ->
    Add = fun(Count) when is_integer(Count) -> {ok, Count + By};
             (_Other) -> {error, not_an_integer}
          end,
    change(Step, Key, 0, Add, Options).


-spec update(roost_local:step(), roost:key(), term(), fun((term()) -> term()), roost_options:write()) -> {ok, term()} | {error, atom()}.
update(Step, Key, Default, Fun, Options) ->
    change(Step, Key, Default, fun(Old) -> {ok, Fun(Old)} end, Options).


change(Step, Key, Default, Compute, Options) ->
    Result = case Step(peek_version, [Key]) of
                 {ok, Value, Version} -> write(Step, Key, Compute(Value), Options, Version);
                 error -> write(Step, Key, Compute(Default), Options, absent);
                 Declined -> Declined
             end,
    case Result of
        {error, Lost} when Lost =:= exists; Lost =:= changed -> change(Step, Key, Default, Compute, Options);
        _ -> Result
    end.


write(Step, Key, {ok, New}, {Ttl, Tags}, Version) ->
    case Step(put_if, [Key, New, Ttl, Tags, Version]) of
        ok -> {ok, New};
        Other -> Other
    end;
write(_Step, _Key, Error, _Options, _Version) ->
    Error.
