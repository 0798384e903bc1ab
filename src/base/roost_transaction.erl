%% @private
%% The one module that knows how Ecto and Mnesia keep a transaction in the process dictionary. That
%% is private to them, so tests check it against the real ones.
-module(roost_transaction).

-export([is_open/0, is_key/1]).


%% A process in a transaction may read rows that no other can see, and that may be rolled back. Any
%% connection that Ecto has checked out counts as one.
-spec is_open() -> boolean().
is_open() ->
    lists:any(fun opens/1, get_keys()).


opens(mnesia_activity_state = Key) -> is_transaction(get(Key));
opens(Key) -> is_key(Key).


is_transaction({_Module, {tid, _Counter, _Pid}, _Store}) -> true;
is_transaction(_Dirty) -> false.


-spec is_key(term()) -> boolean().
is_key({'Elixir.Ecto.Adapters.SQL', _Pool}) -> true;
is_key(Key) -> Key =:= mnesia_activity_state.
