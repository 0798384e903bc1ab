%% @private
%% Breaks a write into steps, so that a backend has to know only how to make each of those.
-module(roost_steps).

-export([run/2]).

-export_type([stepper/0]).

%% Makes one step on a cache, or takes or ends a turn.
-type stepper() :: fun((roost_operation:operation()) -> term()).


-spec run(stepper(), roost_operation:operation()) -> term().
run(Make, {incr, Key, By, Write}) ->
    roost_update:incr(Make, Key, By, Write);
run(Make, {update, Key, Default, Fun, Write}) ->
    roost_update:update(Make, Key, Default, Fun, Write);
run(Make, {compute, Key, Fun}) ->
    roost_update:compute(Make, Key, Fun);
run(Make, {put_many, Pairs, Write}) ->
    case [ Key || {Key, Value} <- Pairs, Make({put, Key, Value, Write}) =/= ok ] of
        [] -> ok;
        TooLarge -> {error, {too_large, TooLarge}}
    end;
run(Make, {delete_many, Keys, Spared}) ->
    lists:foreach(fun(Key) -> Make({delete, Key, Spared}) end, Keys);
run(Make, Step) ->
    Make(Step).
