%% @private
%% The servers where callers wait for a load, and how to reach the one for a key.
-module(roost_pool).

-export([child_specs/0, wait/3, finish/3, release_waiters/1, servers/0, waiting/0]).


-spec child_specs() -> [supervisor:child_spec()].
child_specs() ->
    [ #{id => Name, start => {roost_pool_server, start_link, [Name]}} || Name <- names() ].


%% Gives the load's outcome; `inherit' if it died and the caller is to load; or `retry' if the
%% caller has to acquire the key again.
-spec wait(roost_nif:cache(), roost_nif:acquired(), timeout()) ->
          roost_loader:outcome() | inherit | retry.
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


%% Ends the wait for a load. If the value is suspect, those who came late must retry.
-spec finish(roost_nif:ticket(), roost_loader:outcome() | retry, IsSuspect :: boolean()) -> ok.
finish(Ticket, Outcome, IsSuspect) ->
    gen_server:cast(server(Ticket), {finish, Ticket, Outcome, IsSuspect}).


-spec release_waiters(roost_nif:cache_id()) -> ok.
release_waiters(CacheId) ->
    lists:foreach(fun(Name) -> gen_server:cast(Name, {stopped, CacheId}) end, names()).


%% For tests.
-spec servers() -> [pid()].
servers() ->
    [ Pid || Name <- names(), Pid <- [whereis(Name)], is_pid(Pid) ].


%% For tests: the number of callers that wait.
-spec waiting() -> non_neg_integer().
waiting() ->
    lists:sum([ gen_server:call(Server, waiting, infinity) || Server <- servers() ]).


server({_Id, KeyHash}) -> name(KeyHash rem erlang:system_info(schedulers)).


names() -> [ name(Index) || Index <- lists:seq(0, erlang:system_info(schedulers) - 1) ].


name(Index) -> list_to_atom("roost_pool_" ++ integer_to_list(Index)).
