%% @private
%% The servers where callers wait for a load, and how to reach the one for a key.
-module(roost_pool).
-behaviour(supervisor).

-export([start_link/0, init/1, wait/3, finish/3, release_waiters/1]).

%% The most restarts in one second, for all servers together.
-define(MOST_RESTARTS, 100).


-spec start_link() -> supervisor:startlink_ret().
start_link() ->
    %% The servers of a supervisor that was killed keep their names for a moment.
    lists:foreach(fun roost_server:await_exit/1, names()),
    supervisor:start_link({local, ?MODULE}, ?MODULE, []).


-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    Servers = [ #{id => Name, start => {roost_pool_server, start_link, [Name]}}
                || Name <- names() ],
    {ok, {#{intensity => ?MOST_RESTARTS, period => 1}, Servers}}.


%% Gives the load's outcome; `take_over' if it died and the caller is to load; or `retry' if the
%% caller has to acquire the key again.
-spec wait(roost_nif:cache(), roost_nif:acquired(), timeout()) ->
          roost_loader:outcome() | take_over | retry.
wait(Cache, {wait, Ticket, _Owner, _IsLate, _CacheId} = Wait, Timeout) ->
    try
        gen_server:call(server(Ticket), {wait, Cache, Wait}, Timeout)
    catch
        exit:{timeout, _} ->
            gen_server:cast(server(Ticket), {leave, Ticket, self()}),
            {error, timeout};
        exit:_ServerDown when Timeout =:= 0 ->
            {error, timeout};
        exit:_ServerDown ->
            %% The lease outlives the server, which needs a moment to restart.
            timer:sleep(1),
            retry
    end.


%% Ends the wait for a load. If the value may be stale, those who came late must retry.
-spec finish(roost_nif:ticket(), roost_loader:outcome() | retry, MayBeStale :: boolean()) -> ok.
finish(Ticket, Outcome, MayBeStale) ->
    gen_server:cast(server(Ticket), {finish, Ticket, Outcome, MayBeStale}).


-spec release_waiters(roost_nif:cache_id()) -> ok.
release_waiters(CacheId) ->
    lists:foreach(fun(Name) -> gen_server:cast(Name, {stopped, CacheId}) end, names()).


server({_Id, KeyHash}) -> name(KeyHash rem erlang:system_info(schedulers)).


names() -> [ name(Index) || Index <- lists:seq(0, erlang:system_info(schedulers) - 1) ].


name(Index) -> list_to_atom("roost_pool_" ++ integer_to_list(Index)).
