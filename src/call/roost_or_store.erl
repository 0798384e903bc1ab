%% @private
%% `get_or_store' in both languages: a fetch of a function that gives the bare value.
-module(roost_or_store).

-export([fetch/5]).

-include("../base/roost_internal.hrl").


%% `Nil' is the language's word for no value.
-spec fetch(roost:cache(), roost:key(), term(), term(), Nil :: nil | undefined) ->
          {ok, term()} | {error, term()}.
fetch(Cache, Key, Fun, Options, Nil) when is_function(Fun, 0) ->
    {Request, NilTtl} = roost_options:get_or_store(Options, #request{cache = Cache, loader = Fun}),
    Loader = fun() -> loaded(Fun(), Nil, NilTtl) end,
    roost_dispatch:call(Cache, {fetch, Key, Request#request{loader = Loader}});
fetch(_Cache, _Key, Fun, _Options, _Nil) ->
    roost_error:expected("the function", "a fun of no argument", Fun).


loaded(Nil, Nil, 0) -> {ignore, Nil};
loaded(Nil, Nil, NilTtl) -> {ok, Nil, NilTtl};
loaded(Value, _Nil, _NilTtl) -> {ok, Value}.
