%% @private
%% Runs a function of the `warm' option once, in a process of its own.
-module(roost_warmer).

-export([start_link/2, ended/3]).
-export_type([warmer/0]).

-include_lib("kernel/include/logger.hrl").

-type warmer() :: #{call := {module(), atom(), [term()]}, every := timeout(), await := boolean()}.


-spec start_link(atom(), warmer()) -> pid().
start_link(Name, Warmer) ->
    spawn_link(fun() -> run(Name, Warmer) end).


run(Name, #{call := {Module, Function, Args}} = Warmer) ->
    try apply(Module, Function, [Name | Args]) of
        {error, Reason} -> log(Name, Warmer, ["gave the error ", roost_shape:of_reason(Reason)]);
        _ -> ok
    catch
        Class:Reason:Stacktrace ->
            log(Name, Warmer, roost_load_log:crash(Class, Reason, Stacktrace))
    end.


%% Has the caller sent `{warm, Warmer}' when the next run is due.
-spec ended(atom(), warmer(), Reason :: term()) -> ok.
ended(Name, #{every := Every} = Warmer, Reason) ->
    case Reason of
        normal -> ok;
        _ -> log(Name, Warmer, roost_load_log:crash(exit, Reason, []))
    end,
    schedule(Every, Warmer).


schedule(infinity, _Warmer) ->
    ok;
schedule(Every, Warmer) ->
    _ = erlang:send_after(Every, self(), {warm, Warmer}),
    ok.


log(Name, #{call := {Module, Function, Args}}, What) ->
    Frame = {Module, Function, length(Args) + 1, []},
    ?LOG_ERROR("Roost cache ~ts: the warmer ~ts ~ts",
               [roost_shape:of_setting(Name), roost_shape:frame(Frame), What]).
