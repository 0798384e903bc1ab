%% @private
%% The one module that knows how Ecto keeps a checked-out connection in the process dictionary.
%% That is private to Ecto, so the tests of `examples/shop' check it against the real one.
-module(roost_ecto_connection).

-export([is_checked_out/0, is_key/1]).


%% If so, the calling process may read rows that no other can see, and that may be rolled back.
-spec is_checked_out() -> boolean().
is_checked_out() ->
    lists:any(fun is_key/1, get_keys()).


-spec is_key(term()) -> boolean().
is_key({'Elixir.Ecto.Adapters.SQL', _Pool}) -> true;
is_key(_Other) -> false.
