%% @private
%% `get_or_store' in both languages: a fetch of a function that gives the bare value.
-module(roost_or_store).

-export([fetch/5, for_fetch/1]).

-include("../base/roost_internal.hrl").


%% `Nil' is the language's word for no value.
-spec fetch(roost:cache(), roost:key(), term(), term(), Nil :: nil | undefined) ->
          {ok, term()} | {error, term()}.
fetch(Cache, Key, Fun, Options, Nil) when is_function(Fun, 0) ->
    {Request, NilTtl} = roost_options:get_or_store(Options, #request{cache = Cache, loader = Fun}),
    Loader = fun() -> loaded(Fun(), Nil, NilTtl) end,
    case roost_dispatch:call(Cache, {fetch, Key, Request#request{loader = Loader}}) of
        {error, {?RETURNED, Error}} -> {ok, Error};
        Result -> Result
    end;
fetch(_Cache, _Key, Fun, _Options, _Nil) ->
    roost_error:expected("the function", "a fun of no argument", Fun).


loaded(Nil, Nil, 0) -> {ignore, Nil};
loaded(Nil, Nil, NilTtl) -> {ok, Nil, NilTtl};
loaded(Error, _Nil, _NilTtl) when Error =:= error; element(1, Error) =:= error ->
    {error, {?RETURNED, Error}};
loaded(Value, _Nil, _NilTtl) -> {ok, Value}.


%% A `fetch' may have waited for the load of a `get_or_store'.
-spec for_fetch({ok | error, term()}) -> {ok | error, term()}.
for_fetch({error, {?RETURNED, {error, _Reason} = Error}}) -> Error;
for_fetch({error, {?RETURNED, Other}}) -> {error, Other};
for_fetch(Result) -> Result.
