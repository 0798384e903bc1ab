%% @private
%% Raises misuse as `badarg' with an explanation that both shells show.
-module(roost_error).

-export([misuse/2, expected/3, unknown_cache/1, not_started/0, bad_result/2, show/1, format_error/2]).

-define(SHOWN_DEPTH,      12).
-define(MOST_SHOWN_PARTS, 50000).
-define(HUGE,             (1 bsl 1024)).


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
    try spend(Term, ?SHOWN_DEPTH, ?MOST_SHOWN_PARTS) of
        _Left -> io_lib:format("~0tP", [Term, ?SHOWN_DEPTH], [{chars_limit, 300}])
    catch
        throw:Description -> Description
    end.


%% Visits the parts that formatting may reach. It spells out an integer in full, which takes
%% quadratic time and can't be interrupted.
spend(_Term, _Depth, 0) ->
    throw("a huge term");
spend(_Term, 0, Left) ->
    Left;
spend(N, _Depth, _Left) when is_integer(N), (N > ?HUGE orelse N < -?HUGE) ->
    throw("a huge integer, or a term that holds one");
spend([Head | Tail], Depth, Left) ->
    spend(Tail, Depth - 1, spend(Head, Depth - 1, Left - 1));
spend(Tuple, Depth, Left) when is_tuple(Tuple) ->
    spend([ element(Index, Tuple) || Index <- lists:seq(1, min(Depth, tuple_size(Tuple))) ], Depth, Left);
spend(Map, Depth, Left) when is_map(Map) ->
    Parts = first_parts(maps:next(maps:iterator(Map)), Depth),
    lists:foldl(fun(Part, Rest) -> spend(Part, Depth - 1, Rest) end, Left - 1, Parts);
spend(Other, Depth, Left) ->
    case roost_term:fields(Other) of
        {ok, Fields} -> lists:foldl(fun(Part, Rest) -> spend(Part, Depth - 1, Rest) end, Left - 1, Fields);
        error -> Left - 1
    end.


first_parts({Key, Value, Rest}, Count) when Count > 0 -> [Key, Value | first_parts(maps:next(Rest), Count - 1)];
first_parts(_Done, _Count) -> [].


-spec format_error(term(), erlang:stacktrace()) -> #{general | reason => unicode:chardata()}.
format_error(_Reason, [{_Module, _Function, _Arity, Location} | _]) ->
    #{cause := Text} = proplists:get_value(error_info, Location),
    #{general => Text, reason => <<"bad argument">>}.


text(Format, Args) ->
    unicode:characters_to_binary(io_lib:format(Format, Args)).


-spec raise(term(), binary()) -> no_return().
raise(Reason, Text) ->
    erlang:error(Reason, none, [{error_info, #{module => ?MODULE, cause => Text}}]).
