%% @private
%% Runs a function of the `warm' option once, in a process of its own.
-module(roost_warmer).

-export([start_link/2, ended/3]).
-export_type([warmer/0]).

-include_lib("kernel/include/logger.hrl").

-type warmer() :: #{call := {module(), atom(), [term()]}, every := timeout(), await := boolean()}.


-spec start_link(atom(), warmer()) -> pid().
start_link(Name, #{call := {Module, Function, Args}} = Warmer) ->
    Warm = fun() ->
                   try apply(Module, Function, [Name | Args]) of
                       {error, Reason} -> log(Name, Warmer, ["gave the error ", roost_shape:of_reason(Reason)]);
                       _ -> ok
                   catch
                       Class:Reason:Stacktrace -> log(Name, Warmer, roost_load_log:crash(Class, Reason, Stacktrace))
                   end
           end,
    spawn_link(Warm).


%% Has the caller sent `{warm, Warmer}' when the next run is due.
-spec ended(atom(), warmer(), Reason :: term()) -> ok.
ended(Name, #{every := Every} = Warmer, Reason) ->
    Reason =:= normal orelse log(Name, Warmer, roost_load_log:crash(exit, Reason, [])),
    _ = Every =/= infinity andalso erlang:send_after(Every, self(), {warm, Warmer}),
    ok.


log(Name, #{call := {Module, Function, Args}}, What) ->
    ?LOG_ERROR("Roost cache ~ts: the warmer ~ts ~ts", [roost_shape:of_setting(Name), roost_shape:frame({Module, Function, length(Args) + 1, []}), What]).
