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


%% These children serve all caches, and run no user code. The processes of one cache have a
%% supervisor of their own, whose failure stops that cache alone.
-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    Modules = [roost_refresher,
               roost_sandbox,
               roost_zero_copy,
               roost_learner,
               roost_janitor,
               roost_reporter],
    Pool = #{id => roost_pool, start => {roost_pool, start_link, []}, type => supervisor},
    Workers = [ #{id => Module, start => {Module, start_link, []}} || Module <- Modules ],
    Cluster = roost_cluster_sup:child_spec({roost_lifecycle, stop_running}),
    {ok, {#{strategy => one_for_one, intensity => 20, period => 5}, [Pool | Workers] ++ [Cluster]}}.
