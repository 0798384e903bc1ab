%% @private
%% Atomic changes of one key: read, compute, and write only if the value is still the same.
-module(roost_update).

-export([incr/4, update/5]).


-spec incr(roost_nif:cache(), roost:key(), integer(), roost_options:write()) -> {ok, integer()} | {error, not_an_integer | too_large | unavailable}.
incr(Cache, Key, By, Options) ->
    Add = fun(Count) when is_integer(Count) -> {ok, Count + By};
             (_Other) -> {error, not_an_integer}
          end,
    case change(Cache, Key, 0, Add, Options) of
        partitioned -> roost_partition:incr(Cache, Key, By, Options);
        Result -> Result
    end.


-spec update(roost:cache(), roost:key(), term(), fun((term()) -> term()), roost_options:write()) -> {ok, term()} | {error, too_large | unavailable}.
update(Cache, Key, Default, Fun, Options) ->
    case change(Cache, Key, Default, fun(Old) -> {ok, Fun(Old)} end, Options) of
        partitioned -> roost_partition:update(Cache, Key, Default, Fun, Options);
        Result -> Result
    end.


change(Cache, Key, Default, Compute, Options) ->
    case roost_native:call(witness, [Cache, Key]) of
        {ok, Value, Witness} -> write(Cache, Key, Default, Compute, Options, {Value, Witness});
        error -> write(Cache, Key, Default, Compute, Options, {Default, absent});
        partitioned -> partitioned
    end.


write(Cache, Key, Default, Compute, {Ttl, Tags} = Options, {Old, Condition}) ->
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
