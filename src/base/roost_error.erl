%% @private
%% Raises misuse as `badarg' with an explanation that both shells show.
-module(roost_error).

-export([misuse/2, expected/3, bad_setting/3, bad_result/2]).
-export([unknown_cache/1, stopped/1, not_started/0]).
-export([explain/2, format_error/2]).


-spec misuse(string(), [term()]) -> no_return().
misuse(Format, Args) ->
    raise(badarg, text(Format, Args)).


%% Raises for a term that may be, or hold, a key or a value, and so must not be shown.
-spec expected(unicode:chardata(), unicode:chardata(), term()) -> no_return().
expected(What, Expected, Got) ->
    misuse("expected ~ts to be ~ts, got: ~ts",
           [What, Expected, roost_shape:of_data(Got)]).


-spec bad_setting(unicode:chardata(), unicode:chardata(), term()) -> no_return().
bad_setting(What, Expected, Got) ->
    misuse("expected ~ts to be ~ts, got: ~ts~ts",
           [What, Expected, roost_shape:of_setting(Got), hint(Got)]).


hint(Text) ->
    case is_binary(Text) orelse (Text =/= [] andalso io_lib:printable_unicode_list(Text)) of
        true -> "; text, such as an environment variable's, must be converted first";
        false -> ""
    end.


-spec unknown_cache(term()) -> no_return().
unknown_cache(Name) when is_atom(Name) ->
    misuse("no cache is named ~ts; start it with start_cache or in a supervision tree",
           [roost_shape:of_setting(Name)]);
unknown_cache(Other) ->
    expected("the cache", "a name or a handle from new or start_cache on this node", Other).


-spec stopped(term()) -> no_return().
stopped(Name) when is_atom(Name) ->
    misuse("the cache ~ts was stopped", [roost_shape:of_setting(Name)]);
stopped(_Handle) ->
    misuse("the cache was stopped", []).


-spec not_started() -> no_return().
not_started() ->
    misuse("the roost application is not started; list it among your applications, "
           "or call application:ensure_all_started(roost)",
           []).


%% The reason holds the explanation too, since it is passed to waiters and seen in crash logs.
-spec bad_result(term(), string()) -> no_return().
bad_result(Result, Value) ->
    Forms = [{ok, Value}, {ok, Value, "WriteOpts"}, {ignore, Value}, {error, "Reason"}],
    Got = case Result of
              {Tag, Other} when Tag =:= ok; Tag =:= ignore ->
                  [roost_shape:of_data(Result), " with ", roost_shape:of_data(Other)];
              _ ->
                  roost_shape:of_data(Result)
          end,
    Text = text("expected the loader to return ~ts, got: ~ts", [roost_shape:one_of(Forms), Got]),
    raise({badarg, Text}, Text).


%% An exception as text that is safe to log.
-spec explain(term(), erlang:stacktrace()) -> unicode:chardata().
explain(Reason, [{?MODULE, _Function, _Arity, _Location} | _] = Stacktrace) ->
    map_get(general, format_error(Reason, Stacktrace));
explain(Reason, _Stacktrace) ->
    roost_shape:of_reason(Reason).


-spec format_error(term(), erlang:stacktrace()) -> #{general | reason => unicode:chardata()}.
format_error(_Reason, [{_Module, _Function, _Arity, Location} | _]) ->
    #{cause := Text} = proplists:get_value(error_info, Location),
    #{general => Text, reason => <<"bad argument">>}.


text(Format, Args) ->
    unicode:characters_to_binary(io_lib:format(Format, Args)).


-spec raise(term(), binary()) -> no_return().
raise(Reason, Text) ->
    erlang:error(Reason, none, [{error_info, #{module => ?MODULE, cause => Text}}]).
