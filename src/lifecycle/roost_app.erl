%% @private
-module(roost_app).
-behaviour(application).

-export([start/2, stop/1]).


-spec start(application:start_type(), term()) -> {ok, pid()} | {error, term()}.
start(_Type, _Args) ->
    case [ Setting || Setting <- application:get_all_env(roost), not is_valid(Setting) ] of
        [] ->
            start_with(roost_library:ensure_loaded());
        [{Name, Value} | _] ->
            {error, {invalid_setting, Name, Value, expectation(Name)}}
    end.


start_with(ok) -> roost_sup:start_link();
start_with({error, _} = Error) -> Error.


-spec stop(term()) -> ok.
stop(_State) ->
    ok.


expectation(templates) -> <<"expected true or false">>;
expectation(_Number) -> <<"expected a positive integer">>.


is_valid({templates, Flag}) ->
    is_boolean(Flag);
is_valid({stats_interval, infinity}) ->
    true;
is_valid({Name, Value})
  when Name =:= max_reloads; Name =:= stats_interval; Name =:= cluster_timeout ->
    is_integer(Value) andalso Value > 0 andalso Value < 1 bsl 32;
is_valid(_Other) ->
    true.
