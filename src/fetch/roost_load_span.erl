%% @private
%% The telemetry span `[roost, load]'.
-module(roost_load_span).

-export([is_watched/0, run/3, abandon/2]).

-export_type([span/0]).

-opaque span() :: {Metadata :: map(), Started :: integer()}.

-define(EVENTS, [[roost, load, stop], [roost, load, start], [roost, load, exception]]).


%% A span costs more than the rest of a miss, even with no handler.
-spec is_watched() -> boolean().
is_watched() ->
    roost_telemetry:may_have_handler(?EVENTS) andalso erlang:function_exported(telemetry, span, 3).


-spec run(roost_nif:cache(), {key | keys, term()}, fun(() -> Outcome)) -> Outcome
              when Outcome :: roost_loader:outcome().
run(Cache, {Name, Subject}, Load) ->
    Metadata = #{cache => roost_store:label(Cache), Name => Subject},
    case roost_worker:supervisor() of
        undefined -> span(Metadata, Load);
        Supervisor -> supervised_span(Supervisor, Metadata, Load)
    end.


%% The supervisor may have to end the span, so it needs the context that the library would make up.
supervised_span(Supervisor, Given, Load) ->
    Metadata = Given#{telemetry_span_context => make_ref()},
    Supervisor ! {span, self(), {Metadata, erlang:monotonic_time()}},
    try
        span(Metadata, Load)
    after
        Supervisor ! {span, self(), ended}
    end.


span(Metadata, Load) ->
    telemetry:span([roost, load], Metadata, fun() -> with_result(Load(), Metadata) end).


with_result(Outcome, Metadata) ->
    {Outcome, Metadata#{result => result(Outcome)}}.


result({store, _Value, _Write}) -> ok;
result({ok, _Value}) -> ignore;
result({error, _Reason}) -> error.


%% Ends the spans of a worker that died. Handlers are users' code, so they get their own process.
-spec abandon([span()], Reason :: term()) -> ok.
abandon([], _Reason) ->
    ok;
abandon(Spans, Reason) ->
    _ = spawn(fun() -> [ end_by_exit(Span, Reason) || Span <- Spans ] end),
    ok.


end_by_exit({Metadata, Started}, Reason) ->
    Now = erlang:monotonic_time(),
    telemetry:execute([roost, load, exception],
                      #{duration => Now - Started, monotonic_time => Now},
                      Metadata#{kind => exit, reason => Reason, stacktrace => []}).
