%% @private
%% Raises misuse as `badarg' with an explanation that both shells show.
-module(roost_error).

-export([misuse/2, expected/3, unknown_cache/1, not_started/0, bad_result/2, show/1, format_error/2]).


-spec misuse(io:format(), [term()]) -> no_return().
misuse(Format, Args) ->
    raise(badarg, text(Format, Args)).


-spec expected(unicode:chardata(), unicode:chardata(), term()) -> no_return().
expected(What, Expected, Got) ->
    misuse("expected ~ts to be ~ts, got: ~ts", [What, Expected, show(Got)]).


-spec unknown_cache(term()) -> no_return().
unknown_cache(Name) when is_atom(Name) ->
    misuse("no cache is named ~ts; start it with start_cache or in a supervision tree", [show(Name)]);
unknown_cache(Other) ->
    expected("the cache", "a name or a handle from new or start_cache on this node", Other).


-spec not_started() -> no_return().
not_started() ->
    misuse("the roost application is not started; list it among your applications, "
           "or call application:ensure_all_started(roost)",
           []).


%% The reason holds the explanation too, since it is passed to waiters and seen in crash logs.
-spec bad_result(term(), string()) -> no_return().
bad_result(Result, Value) ->
    Text = text("expected the loader to return {ok, ~ts}, {ok, ~ts, WriteOpts}, {ignore, ~ts} "
                "or {error, Reason}, got: ~ts",
                [Value, Value, Value, show(Result)]),
    raise({badarg, Text}, Text).


%% A term as text, of bounded length whatever its size.
-spec show(term()) -> unicode:chardata().
show(Term) ->
    io_lib:format("~0tP", [Term, 12], [{chars_limit, 300}]).


-spec format_error(term(), erlang:stacktrace()) -> #{general | reason => unicode:chardata()}.
format_error(_Reason, [{_Module, _Function, _Arity, Location} | _]) ->
    #{cause := Text} = proplists:get_value(error_info, Location),
    #{general => Text, reason => <<"bad argument">>}.


text(Format, Args) ->
    unicode:characters_to_binary(io_lib:format(Format, Args)).


-spec raise(term(), binary()) -> no_return().
raise(Reason, Text) ->
    erlang:error(Reason, none, [{error_info, #{module => ?MODULE, cause => Text}}]).
