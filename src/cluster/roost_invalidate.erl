%% @private
%% The backend of `{cluster, invalidate}'. A write is made here, and removes its key on the other
%% nodes. Reads never come here.
-module(roost_invalidate).
-behaviour(roost_backend).

-export([call/2, check/1]).

-include("roost_cluster.hrl").


-spec call(#view{}, roost_operation:operation()) -> term().
call(View, nodes) ->
    roost_cluster:nodes(View);
call(View, sync) ->
    roost_cluster_sync:sync(View, nodes());
call(View, {delete_where, Test, Spared}) ->
    Delete = fun(Keys) -> call(View, {delete_many, Keys, Spared}) end,
    discard_hidden(View),
    Counts = roost_cluster:delete_where(View, Test, Delete),
    discard_hidden(View),
    case Counts of
        {error, _} = Error -> Error;
        {Here, _Elsewhere} -> Here
    end;
call(View, {restore, Path, Options}) ->
    roost_cluster:restore(View, Path, Options);
call(View, Operation) ->
    check(Operation),
    roost_steps:run(fun(Step) -> step(View, Step) end, Operation).


%% These calls promise one answer for all callers, and here each node has its own copy of a key.
-spec check(roost_operation:operation()) -> ok.
check(Operation) when element(1, Operation) =:= incr;
                      element(1, Operation) =:= put_new;
                      element(1, Operation) =:= take ->
    roost_error:misuse("~ts can't be used under ~ts, where each node would give its own answer; "
                       "use ~ts, or a cache without cluster",
                       [atom_to_list(element(1, Operation)),
                        roost_shape:form(invalidate),
                        roost_shape:form(partition)]);
check(_Operation) ->
    ok.


%% A walk sees no entry that a gap has hidden, here or on a node that is cut off. So none of those
%% may come back, whether it was hidden before the walk or during it.
discard_hidden(#view{store = Store} = View) ->
    _ = roost_store:call_running(Store, {hiding, discard}),
    roost_cluster_outbox:post(View, shared, hidden).


step(#view{store = Store}, Turn)
  when element(1, Turn) =:= take_turn; element(1, Turn) =:= end_turn ->
    roost_local:call(Store, Turn);
step(#view{barrier = Barrier} = View, Step) ->
    element(1, roost_cluster_barrier:pass(Barrier, fun() -> write(View, Step) end)).


write(#view{store = Store} = View, Step) ->
    Result = roost_local:call(Store, Step),
    roost_cluster_outbox:post(View, shared, roost_cluster_items:effect(Step, Result)),
    Result.
