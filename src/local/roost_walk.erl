%% @private
%% Walks over a cache's entries in bounded batches.
-module(roost_walk).

-export([start/2, next/1, fold/3, keys/1, page/2, delete_where/3]).

-export_type([cursor/0, position/0]).

-opaque cursor() :: {roost:handle(), non_neg_integer() | done, keys | pairs | full}.
-type position() :: loading | non_neg_integer().


%% A `full' entry is `{Key, Value, Ttl, Tags, Uses, Age}'.
-spec start(roost:cache(), keys | pairs | full) -> cursor().
start(Cache, Detail) ->
    {roost_store:handle(Cache), 0, Detail}.


-spec next(cursor()) -> {[term()], cursor()} | done.
next({_Handle, done, _Detail}) ->
    done;
next({Handle, Position, Detail}) ->
    {Entries, Next} = roost_store:call(Handle, {list, Position, Detail}),
    {Entries, {Handle, Next, Detail}}.


-spec fold(roost:cache(), fun(({roost:key(), roost:value()}, Acc) -> Acc), Acc) -> Acc.
fold(Cache, Fun, Acc) ->
    fold_from(next(start(Cache, pairs)), Fun, Acc).


-spec keys(roost:cache()) -> [roost:key()].
keys(Cache) ->
    fold_from(next(start(Cache, keys)), fun(Key, Keys) -> [Key | Keys] end, []).


%% Some keys of a store. Those being loaded come first, so that one whose load ends meanwhile is not missed.
-spec page(roost_nif:cache(), position()) -> {[roost:key()], position() | done}.
page(Store, loading) -> {roost_store:call(Store, loading), 0};
page(Store, Position) -> roost_store:call(Store, {list, Position, keys}).


%% Deletes the keys that pass a test, in the store whose pages are given. Gives the count of its entries.
-spec delete_where(Page, fun((roost:key()) -> term()), fun(([roost:key()]) -> ok | Error)) -> non_neg_integer() | Error
              when Page :: fun((position()) -> {[roost:key()], position() | done} | Error), Error :: {error, unavailable}.
delete_where(Page, Test, Delete) ->
    case Page(loading) of
        {Loading, First} when is_list(Loading) ->
            DeleteSome = fun(Keys) -> delete_some(Keys, Test, Delete) end,
            delete_from(First, Page, DeleteSome, maps:from_keys(Loading, true), 0);
        Error ->
            Error
    end.


%% The keys that were being loaded and had no entry go last, and are not counted.
delete_from(done, _Page, DeleteSome, Loading, Count) ->
    case DeleteSome(maps:keys(Loading)) of
        {ok, _Cancelled} -> Count;
        Error -> Error
    end;
delete_from(Position, Page, DeleteSome, Loading, Count) ->
    case Page(Position) of
        {Keys, Next} when is_list(Keys) ->
            case DeleteSome(Keys) of
                {ok, More} ->
                    delete_from(Next, Page, DeleteSome, maps:without(Keys, Loading), Count + More);
                Error ->
                    Error
            end;
        Error ->
            Error
    end.


delete_some(Keys, Test, Delete) ->
    Doomed = [ Key || Key <- Keys, is_true(Test(Key)) ],
    case Doomed =:= [] orelse Delete(Doomed) of
        {error, _} = Error -> Error;
        _Deleted -> {ok, length(Doomed)}
    end.


is_true(Answer) -> Answer =/= false andalso Answer =/= nil.


fold_from(done, _Fun, Acc) ->
    Acc;
fold_from({Pairs, Cursor}, Fun, Acc) ->
    Folded = lists:foldl(Fun, Acc, Pairs),
    fold_from(next(Cursor), Fun, Folded).
