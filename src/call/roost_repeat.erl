%% @private
%% Removals that are to be made again when a `defer' ends, since another process may load the old
%% row before the commit. A second process has a copy of them, in case the first is killed.
-module(roost_repeat).

-export([new/1, add/3, add_if_killed/3, finish/2]).

-export_type([repeats/0, perform/0]).

-include_lib("kernel/include/logger.hrl").

%% Makes an operation as it would be made outside `defer'.
-type perform() :: fun((roost:cache(), roost_operation:operation()) -> term()).
-type call() :: {roost:cache(), roost_operation:operation()}.

-record(repeats, {perform :: perform(), removals = [] :: [call()], backup = none :: pid() | none}).

-opaque repeats() :: #repeats{}.


-spec new(perform()) -> repeats().
new(Perform) ->
    #repeats{perform = Perform}.


-spec add(roost:cache(), roost_operation:operation(), repeats()) -> repeats().
add(Cache, Removal, #repeats{removals = Removals} = Repeats) ->
    add_if_killed(Cache, Removal, Repeats#repeats{removals = [{Cache, Removal} | Removals]}).


%% Notes a removal that is to be made only if the calling process dies before finish/2.
-spec add_if_killed(roost:cache(), roost_operation:operation(), repeats()) -> repeats().
add_if_killed(Cache, Removal, #repeats{backup = none} = Repeats) ->
    Caller = self(),
    Empty = Repeats#repeats{removals = []},
    Backup = spawn(fun() -> back_up(monitor(process, Caller), Empty) end),
    add_if_killed(Cache, Removal, Repeats#repeats{backup = Backup});
add_if_killed(Cache, Removal, #repeats{backup = Backup} = Repeats) ->
    %% A function of the keys may depend on its process, as on a tenant in the dictionary.
    case element(1, Removal) =/= delete_where andalso roost_term:is_sendable(Removal) of
        true -> Backup ! {Cache, Removal};
        false -> Backup ! {Cache, {clear, written}}
    end,
    Repeats.


back_up(Monitor, #repeats{removals = Removals} = Repeats) ->
    receive
        {_Cache, _Removal} = Call ->
            back_up(Monitor, Repeats#repeats{removals = [Call | Removals]});
        finished ->
            ok;
        {'DOWN', Monitor, process, _Caller, _Reason} ->
            finish([], Repeats)
    end.


%% Makes the removals, and then the other calls.
-spec finish(Others :: [call()], repeats()) -> ok.
finish(Others, #repeats{perform = Perform, removals = Removals, backup = Backup}) ->
    lists:foreach(fun(Call) -> make(Call, Perform) end, lists:reverse(Removals, Others)),
    _ = [ Backup ! finished || Backup =/= none ],
    ok.


%% The transaction has ended, so a failure must change neither its result nor the other calls.
make({Cache, Operation}, Perform) ->
    try Perform(Cache, Operation) of
        {error, Why} -> log(Cache, Operation, ["gave the error ", roost_shape:of_reason(Why)]);
        _Done -> ok
    catch
        _Class:Reason:Stacktrace ->
            log(Cache, Operation, ["raised: ", roost_error:explain(Reason, Stacktrace)])
    end.


log(Cache, Operation, Failure) ->
    ?LOG_ERROR("Roost cache ~ts may hold a stale value: at the end of defer, a ~ts ~ts",
               [roost_log:name(Cache), element(1, Operation), Failure]).
