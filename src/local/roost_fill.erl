%% @private
%% Stores what a function has read from the source, except for the keys that changed meanwhile.
-module(roost_fill).

-export([run/4, unstored/1, while_open/2]).

-export_type([replacing/0]).

-include("../base/roost_internal.hrl").

%% The tag of the entries that the new ones replace.
-type replacing() :: {tag, term()} | none.

-type result() :: {ok, Stored :: non_neg_integer()} | {error, term()}.


-spec run(roost:handle(), roost:filler(), #write{}, replacing()) -> result().
run(Handle, Fun, Write, Replacing) ->
    Store = fun(Fill) -> store(read(Fun), {Handle, Fill}, Write, Replacing) end,
    case roost_transaction:is_open() of
        true -> {error, in_transaction};
        false -> while_open(Handle, Store)
    end.


%% Calls the function, and stores nothing.
-spec unstored(roost:filler()) -> result().
unstored(Fun) ->
    case read(Fun) of
        {ok, _Pairs} -> {ok, 0};
        {error, _} = Error -> Error
    end.


%% The cache notes what changes for as long as `Work' runs.
-spec while_open(roost_nif:cache(), fun((roost_nif:fill()) -> Result)) ->
          Result | {error, interrupted}.
while_open(Cache, Work) ->
    Fill = roost_store:call(Cache, open_fill),
    Close = fun() -> roost_store:call_running(Cache, {close_fill, Fill}) end,
    try Work(Fill) of
        Result -> unless_interrupted(Close(), Result)
    catch
        Class:Reason:Stacktrace ->
            _ = Close(),
            erlang:raise(Class, Reason, Stacktrace)
    end.


unless_interrupted(interrupted, {ok, _Partial}) -> {error, interrupted};
unless_interrupted(_Closed, Result) -> Result.


read(Fun) ->
    case Fun() of
        {ok, Pairs} -> {ok, roost_options:pairs(Pairs)};
        {error, _} = Error -> Error;
        Other -> bad_result(Other)
    end.


-spec bad_result(term()) -> no_return().
bad_result(Result) ->
    Expected = roost_shape:one_of([{ok, "Pairs"}, {error, "Reason"}]),
    roost_error:expected("the function's result", Expected, Result).


store({error, _} = Error, _Open, _Write, _Replacing) ->
    Error;
store({ok, Pairs}, Open, Write, none) ->
    {ok, put_all(Pairs, Open, Write)};
store({ok, Pairs}, Open, #write{tags = Tags} = Write, {tag, Tag}) ->
    Stored = put_all(Pairs, Open, Write#write{tags = [Tag | lists:delete(Tag, Tags)]}),
    remove_others(Pairs, Tag, Open),
    {ok, Stored}.


put_all(Pairs, {Handle, Fill}, Write) ->
    Put = fun({Key, Value}, Stored) ->
                  case roost_store:call(Handle, {put_filled, Key, Value, Write, Fill}) of
                      ok -> Stored + 1;
                      {error, _ChangedOrTooLarge} -> Stored
                  end
          end,
    lists:foldl(Put, 0, Pairs).


%% A key that is too large to hash was not stored either.
remove_others(Pairs, Tag, {Handle, Fill}) ->
    Filled = maps:from_keys([ Key || {Key, _Value} <- Pairs, roost_term:is_sendable(Key) ], true),
    _ = [ roost_store:call(Handle, {remove_unfilled, Key, Fill})
          || Key <- roost_store:call(Handle, {tagged, Tag}), not is_map_key(Key, Filled) ],
    ok.
