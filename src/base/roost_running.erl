%% @private
%% Whether the application runs. Plain reads and writes work without it.
-module(roost_running).

-export([is_running/0, require/0]).


-spec is_running() -> boolean().
is_running() ->
    whereis(roost_sup) =/= undefined.


-spec require() -> ok.
require() ->
    case is_running() of
        true -> ok;
        false -> roost_error:not_started()
    end.
