%% @private
%% Supervises the `pg' scope's keeper and a relay for each clustered cache, and holds the table of views.
-module(roost_cluster_sup).
-behaviour(supervisor).

-export([child_spec/0, start_link/1, adopt/1, start_relay/1, stop_relay/1, init/1]).

-include("roost_cluster.hrl").

-define(KEEPER, roost_cluster_scope_keeper).
-define(RELAYS, roost_cluster_relays).


-spec child_spec() -> supervisor:child_spec().
child_spec() ->
    child_spec(?MODULE).


child_spec(Name) ->
    #{id => Name, start => {?MODULE, start_link, [Name]}, type => supervisor}.


%% Caches outlive the application, and may be started before it.
-spec start_link(?MODULE | ?RELAYS) -> supervisor:startlink_ret().
start_link(Name) ->
    Name =:= ?MODULE andalso lists:foreach(fun await_exit/1, [?KEEPER, ?RELAYS]),
    Started = supervisor:start_link({local, Name}, ?MODULE, Name),
    Name =:= ?RELAYS andalso lists:foreach(fun adopt/1, roost_nif:names()),
    Started.


%% The children of a supervisor that was killed keep their names until they have stopped.
await_exit(Name) ->
    Monitor = monitor(process, Name),
    receive
        {'DOWN', Monitor, process, _, _} -> ok
    end.


%% Gives a clustered cache a relay if it has none.
-spec adopt(atom()) -> ok.
adopt(Name) ->
    case roost_store:info(Name) of
        {Handle, #{cluster := Mode, id := Id}} when Mode =/= none -> roost_cluster_view:has_relay(Id) orelse start_relay(Handle), ok;
        _ -> ok
    end.


%% Does nothing if the cache has a relay or was stopped, or if the supervisor is not running.
-spec start_relay(roost:handle()) -> ok.
start_relay(Handle) ->
    try supervisor:start_child(?RELAYS, [Handle]) of
        _ -> ok
    catch
        exit:_NotRunning -> ok
    end.


%% A relay that is missed here finds out for itself that its cache was stopped.
-spec stop_relay(roost_nif:cache_id()) -> ok.
stop_relay(Id) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} -> roost_cluster_relay:stop(Relay);
        gone -> ok
    end.


-spec init(?MODULE | ?RELAYS) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init(?MODULE) ->
    roost_cluster_view:create_table(),
    Keeper = #{id => ?KEEPER, start => {?KEEPER, start_link, []}},
    {ok, {flags(rest_for_one), [Keeper, child_spec(?RELAYS)]}};
init(?RELAYS) ->
    Relay = #{id => relay, start => {roost_cluster_relay, start_link, []}, restart => transient},
    {ok, {flags(simple_one_for_one), [Relay]}}.


flags(Strategy) ->
    #{strategy => Strategy, intensity => 10000, period => 1}.
