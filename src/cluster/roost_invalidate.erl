%% @private
%% The backend of `{cluster, invalidate}'. A write is made here, and removes its key on the other
%% nodes. Reads never come here.
-module(roost_invalidate).

-export([call/3]).

-include("roost_cluster.hrl").


-spec call(#view{}, atom(), [term()]) -> term().
call(View, nodes, []) -> roost_cluster:nodes(View);
call(View, sync, []) -> roost_cluster:sync(View);
call(View, delete_where, [Test]) ->
    case roost_cluster:delete_where(View, Test, fun(Keys) -> call(View, delete_many, [Keys]) end) of
        {error, _} = Error -> Error;
        {Here, _Elsewhere} -> Here
    end;
call(View, Function, Args) -> roost_local:in_steps(fun(Step, StepArgs) -> step(View, Step, StepArgs) end, Function, Args).


step(#view{store = Store} = View, Function, Args) ->
    Result = roost_local:call(Store, Function, Args),
    roost_cluster_outbox:post(View, everyone, roost_cluster_outbox:effect(Function, Args, Result)),
    Result.
