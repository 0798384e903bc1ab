%% @private
%% Finishes the calls that a NIF hands back, and explains those it refuses.
-module(roost_native).

-export([call/2, call_running/2, recover/3, direct/1, target/1]).

-export_type([direct/0]).

%% A cache that the NIF is to use as it is, with the hidden bytes of each argument, by position.
-type direct() :: {'$roost_direct', roost:cache(), #{pos_integer() => non_neg_integer() | too_large}}.


%% Calls a NIF whose first argument is a cache.
-spec call(atom(), [term(), ...]) -> term().
call(Function, Args) ->
    try
        invoke(Function, Args)
    catch
        error:Reason -> recover(Reason, Function, Args)
    end.


%% As call/2, for a cache that was running when the caller began and may since have been stopped.
%% It routes nothing, so a cache that asks for that is a new one of the same name.
-spec call_running(atom(), [term(), ...]) -> term() | stopped.
call_running(Function, Args) ->
    try
        invoke(Function, Args)
    catch
        error:Gone when Gone =:= stopped; Gone =:= unknown_cache; Gone =:= clustered -> stopped;
        error:Reason -> call_running(Function, amend(Reason, Args))
    end.


%% The frequent calls are spelt out, since apply/3 looks the function up each time.
invoke(commit, [Cache, Key, Value, Ttl, Tags, Ticket, Micros]) ->
    roost_nif:commit(Cache, Key, Value, Ttl, Tags, Ticket, Micros);
invoke(acquire, [Cache, Key, Timeout, Age, Tags, IsFirstTry]) ->
    roost_nif:acquire(Cache, Key, Timeout, Age, Tags, IsFirstTry);
invoke(put_with, [Cache, Key, Value, Ttl, Tags]) ->
    roost_nif:put_with(Cache, Key, Value, Ttl, Tags);
invoke(Function, Args) ->
    apply(roost_nif, Function, Args).


-spec recover(term(), atom(), [term(), ...]) -> term().
recover(clustered, Function, Args) ->
    roost_cluster:route(Function, Args);
recover(Reason, Function, Args) ->
    call(Function, amend(Reason, Args)).


%% The arguments to try again with.
amend({unmeasured, Position, Limit}, [Cache | Rest]) ->
    {Tag, Target, Sizes} = direct(Cache),
    Bytes = roost_term:hidden_bytes(lists:nth(Position, Rest), Limit),
    [{Tag, Target, Sizes#{Position => Bytes}} | Rest];
amend(unknown_cache, [Cache | _]) ->
    roost_error:unknown_cache(target(Cache));
amend(stopped, [Cache | _]) ->
    roost_error:misuse("the cache ~ts was stopped", [roost_error:show(target(Cache))]);
amend(Reason, _Args) ->
    error(Reason).


-spec direct(roost_nif:cache()) -> direct().
direct({'$roost_direct', _, _} = Direct) -> Direct;
direct(Cache) -> {'$roost_direct', Cache, #{}}.


-spec target(roost_nif:cache()) -> roost:cache().
target(Cache) -> element(2, direct(Cache)).
