%% @private
%% The telemetry span `[roost, load]'.
-module(roost_load_span).

-export([is_watched/0, run/3, abandon/2]).

-define(SPAN,   [roost, load]).
-define(EVENTS, [[roost, load, stop], [roost, load, start], [roost, load, exception]]).


%% A span costs more than the rest of a miss, even with no handler.
-spec is_watched() -> boolean().
is_watched() ->
    roost_telemetry:may_have_handler(?EVENTS) andalso erlang:function_exported(telemetry, span, 3).


-spec run(roost_nif:cache(), {key | keys, term()}, fun(() -> Outcome)) -> Outcome
              when Outcome :: roost_loader:outcome().
run(Cache, {Name, Subject}, Load) ->
    Metadata = #{cache => roost_store:label(Cache), Name => Subject},
    Work = fun() -> with_result(Load()) end,
    case roost_worker:supervisor() of
        undefined -> roost_telemetry:span(?SPAN, Metadata, Work);
        Supervisor -> run_supervised(Supervisor, roost_telemetry:new_span(Metadata), Work)
    end.


%% The supervisor may have to end the span.
run_supervised(Supervisor, Span, Work) ->
    Supervisor ! {span, self(), Span},
    try
        roost_telemetry:run_span(?SPAN, Span, Work)
    after
        Supervisor ! {span, self(), ended}
    end.


with_result(Outcome) ->
    {Outcome, #{result => result(Outcome)}}.


result({store, _Value, _Write}) -> ok;
result({ok, _Value}) -> ignore;
result({error, _Reason}) -> error.


%% Ends the spans of a worker that died.
-spec abandon([roost_telemetry:span()], Reason :: term()) -> ok.
abandon(Spans, Reason) ->
    lists:foreach(fun(Span) -> roost_telemetry:abandon_span(?SPAN, Span, Reason) end, Spans).
