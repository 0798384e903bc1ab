%% @private
-module(roost_sup).
-behaviour(supervisor).

-export([start_link/0, init/1]).


-spec start_link() -> {ok, pid()} | {error, term()}.
start_link() ->
    case supervisor:start_link({local, ?MODULE}, ?MODULE, []) of
        {ok, _} = Started -> Started;
        {error, _} = Error -> Error
    end.


%% No child holds anything that can't be rebuilt, and giving up would stop the whole node.
-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    Modules = [roost_refresher,
               roost_sandbox,
               roost_zero_copy,
               roost_learner,
               roost_janitor,
               roost_reporter],
    Workers = [ #{id => Module, start => {Module, start_link, []}} || Module <- Modules ],
    Children = roost_pool:child_specs() ++ Workers ++ [roost_cluster_sup:child_spec()],
    {ok, {#{strategy => one_for_one, intensity => 10000, period => 1}, Children}}.
