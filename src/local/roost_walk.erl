%% @private
%% Walks over a cache's entries in bounded batches.
-module(roost_walk).

-export([start/2, next/1, fold/3, keys/1, entries/2, page/2, delete_where/3, pick/2]).

-export_type([cursor/0, position/0, test/0]).

-include("../base/roost_internal.hrl").

-opaque cursor() :: {roost_nif:cache(), non_neg_integer() | done, keys | pairs | full}.
-type position() :: loading | unstored | non_neg_integer().

%% A test takes one key, or picks from a list of keys.
-type test() :: fun((roost:key()) -> term()) | {many, fun(([roost:key()]) -> [roost:key()])}.


%% A `full' entry is a roost_import:entry().
-spec start(roost_nif:cache(), keys | pairs | full) -> cursor().
start(Cache, Detail) ->
    {roost_store:pin(Cache), 0, Detail}.


-spec next(cursor()) -> {[term()], cursor()} | done.
next({_Handle, done, _Detail}) ->
    done;
next({Handle, Position, Detail}) ->
    {Entries, Next} = roost_store:call(Handle, {list, Position, Detail}),
    {with_values(Detail, Entries), {Handle, Next, Detail}}.


with_values(keys, Keys) -> Keys;
with_values(_PairsOrFull, Entries) -> lists:map(fun with_value/1, Entries).


with_value(Entry) when ?IS_SPECIAL(element(2, Entry)) ->
    {ok, Value} = roost_store:value(element(2, Entry)),
    setelement(2, Entry, Value);
with_value(Entry) ->
    Entry.


-spec fold(roost:cache(), fun(({roost:key(), roost:value()}, Acc) -> Acc), Acc) -> Acc.
fold(Cache, Fun, Acc) ->
    fold_from(next(start(Cache, pairs)), Fun, Acc).


-spec keys(roost:cache()) -> [roost:key()].
keys(Cache) ->
    fold_from(next(start(Cache, keys)), fun(Key, Keys) -> [Key | Keys] end, []).


%% The `full' entries of those keys that have one.
-spec entries(roost_nif:cache(), [roost:key()]) -> [tuple()].
entries(Store, Keys) ->
    Found = [ roost_store:call_running(Store, {list_one, Key}) || Key <- Keys ],
    [ with_value(Entry) || [Entry] <- Found ].


%% Gives one page of a store's keys. The keys that are being loaded come first, so that no load is
%% stored during the walk: those with an entry, and then the `unstored' rest.
-spec page(roost_nif:cache(), position()) -> {[roost:key()], position() | done}.
page(Store, loading) ->
    Loading = roost_store:call(Store, loading),
    {[ Key || Key <- Loading, roost_store:call(Store, {ttl, Key}) =/= error ], unstored};
page(Store, unstored) ->
    {roost_store:call(Store, loading), 0};
page(Store, Position) ->
    roost_store:call(Store, {list, Position, keys}).


%% Deletes the keys that pass a test, in the store whose pages are given. Counts its entries.
-spec delete_where(Page, test(), Delete) -> non_neg_integer() | Error
              when Page :: fun((position()) -> {[roost:key()], position() | done} | Error),
                   Delete :: fun(([roost:key()]) -> ok | Error),
                   Error :: {error, unavailable}.
delete_where(Page, Test, Delete) ->
    delete_from(loading, Page, fun(Keys) -> delete_some(Keys, Test, Delete) end, 0).


delete_from(done, _Page, _DeleteSome, Count) ->
    Count;
delete_from(Position, Page, DeleteSome, Count) ->
    case delete_page(Page(Position), DeleteSome) of
        {ok, _NoEntries, Next} when Position =:= unstored ->
            delete_from(Next, Page, DeleteSome, Count);
        {ok, Deleted, Next} ->
            delete_from(Next, Page, DeleteSome, Count + Deleted);
        {error, _} = Error ->
            Error
    end.


delete_page({error, _} = Error, _DeleteSome) ->
    Error;
delete_page({Keys, Next}, DeleteSome) ->
    case DeleteSome(Keys) of
        {ok, Deleted} -> {ok, Deleted, Next};
        {error, _} = Error -> Error
    end.


delete_some(Keys, Test, Delete) ->
    Doomed = pick(Test, Keys),
    case Doomed =:= [] orelse Delete(Doomed) of
        {error, _} = Error -> Error;
        _Deleted -> {ok, length(Doomed)}
    end.


-spec pick(test(), [roost:key()]) -> [roost:key()].
pick({many, Pick}, Keys) -> Pick(Keys);
pick(Test, Keys) -> [ Key || Key <- Keys, is_true(Test(Key)) ].


is_true(Answer) -> Answer =/= false andalso Answer =/= nil.


fold_from(done, _Fun, Acc) ->
    Acc;
fold_from({Pairs, Cursor}, Fun, Acc) ->
    Folded = lists:foldl(Fun, Acc, Pairs),
    fold_from(next(Cursor), Fun, Folded).
