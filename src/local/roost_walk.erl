%% @private
%% Walks over a cache's entries in bounded batches.
-module(roost_walk).

-export([start/2, next/1, fold/3]).

-export_type([cursor/0]).

-opaque cursor() :: {roost:handle(), non_neg_integer() | done, pairs | full}.


%% A `full' entry is `{Key, Value, Ttl, Tags, Uses, Age}'.
-spec start(roost:cache(), pairs | full) -> cursor().
start(Cache, Detail) ->
    {roost_store:handle(Cache), 0, Detail}.


-spec next(cursor()) -> {[tuple()], cursor()} | done.
next({_Handle, done, _Detail}) ->
    done;
next({Handle, Position, Detail}) ->
    {Entries, Next} = roost_store:call(list, [Handle, Position, Detail]),
    {Entries, {Handle, Next, Detail}}.


-spec fold(roost:cache(), fun(({roost:key(), roost:value()}, Acc) -> Acc), Acc) -> Acc.
fold(Cache, Fun, Acc) ->
    fold_from(next(start(Cache, pairs)), Fun, Acc).


fold_from(done, _Fun, Acc) ->
    Acc;
fold_from({Pairs, Cursor}, Fun, Acc) ->
    Folded = lists:foldl(Fun, Acc, Pairs),
    fold_from(next(Cursor), Fun, Folded).
