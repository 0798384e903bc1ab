%% @private
%% Whether the application runs. Plain reads and writes work without it.
-module(roost_running).

-export([is_running/0, require/0, at_halt/1]).


-spec is_running() -> boolean().
is_running() ->
    whereis(roost_sup) =/= undefined.


-spec require() -> ok.
require() ->
    case is_running() of
        true -> ok;
        false -> roost_error:not_started()
    end.


%% An Elixir script, or `mix run', halts its VM without stopping any supervisor. `Fun' then runs
%% once, after the script's own hooks, since a hook that is added by a hook runs in a later round.
-spec at_halt(fun((ExitStatus :: integer()) -> ok)) -> ok.
at_halt(Fun) ->
    case persistent_term:get({?MODULE, Fun}, false) orelse not is_elixir_running() of
        true ->
            ok;
        false ->
            persistent_term:put({?MODULE, Fun}, true),
            'Elixir.System':at_exit(fun(_Status) -> 'Elixir.System':at_exit(Fun) end)
    end.


is_elixir_running() ->
    lists:keymember(elixir, 1, application:which_applications()).
