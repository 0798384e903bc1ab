%% @private
%% Atomic changes of one key: read, compute, and write only if the value is still the same.
-module(roost_update).

-export([incr/4, update/5]).


-spec incr(roost:cache(), roost:key(), integer(), roost_options:write()) -> {ok, integer()} | {error, not_an_integer | too_large}.
incr(Cache, Key, By, Options) ->
    Add = fun(Count) when is_integer(Count) -> {ok, Count + By};
             (_Other) -> {error, not_an_integer}
          end,
    change(Cache, Key, 0, Add, Options).


-spec update(roost:cache(), roost:key(), term(), fun((term()) -> term()), roost_options:write()) -> {ok, term()} | {error, too_large}.
update(Cache, Key, Default, Fun, Options) ->
    change(Cache, Key, Default, fun(Old) -> {ok, Fun(Old)} end, Options).


change(Cache, Key, Default, Compute, {Ttl, Tags} = Options) ->
    {Old, Condition} =
        case roost_native:call(witness, [Cache, Key]) of
            {ok, Value, Witness} -> {Value, Witness};
            error -> {Default, absent}
        end,
    case Compute(Old) of
        {ok, New} ->
            case roost_native:call(put_if, [Cache, Key, New, Ttl, Tags, Condition]) of
                ok -> {ok, New};
                {error, Lost} when Lost =:= exists; Lost =:= changed -> change(Cache, Key, Default, Compute, Options);
                {error, _} = Error -> Error
            end;
        {error, _} = Error ->
            Error
    end.
