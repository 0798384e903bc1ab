%% @private
%% Supervises the `pg' scope's keeper and a relay for each clustered cache, and holds the table of
%% views.
-module(roost_cluster_sup).
-behaviour(supervisor).

-export([child_spec/0, start_link/1, start_relay/1, init/1]).
-export([join/1, adopt/1, hand_over/1, stop_relay/1]).

-include("roost_cluster.hrl").

-define(KEEPER, roost_cluster_scope_keeper).


-spec child_spec() -> supervisor:child_spec().
child_spec() ->
    child_spec(?MODULE).


child_spec(Name) ->
    #{id => Name, start => {?MODULE, start_link, [Name]}, type => supervisor}.


%% Caches outlive the application, and may be started before it.
-spec start_link(?MODULE | ?RELAYS) -> supervisor:startlink_ret().
start_link(?MODULE) ->
    lists:foreach(fun await_exit/1, [?KEEPER, ?RELAYS]),
    supervisor:start_link({local, ?MODULE}, ?MODULE, ?MODULE);
start_link(?RELAYS) ->
    Started = supervisor:start_link({local, ?RELAYS}, ?MODULE, ?RELAYS),
    lists:foreach(fun adopt/1, roost_nif:names()),
    Started.


%% The children of a supervisor that was killed keep their names until they have stopped.
await_exit(Name) ->
    Monitor = monitor(process, Name),
    receive
        {'DOWN', Monitor, process, _, _} -> ok
    end.


%% The supervisor calls this, so two are never started for one cache.
-spec start_relay(roost:handle()) -> {ok, pid()} | ignore | {error, term()}.
start_relay(Handle) ->
    Info = roost_store:call_running(Handle, info),
    case Info =:= stopped orelse roost_cluster_view:has_relay(map_get(id, Info)) of
        true -> ignore;
        false when map_get(is_client, Info) -> roost_cluster_presence:start_link(Handle, Info);
        false -> roost_cluster_relay:start_link(Handle, Info)
    end.


%% For a cache that has just started.
-spec join(atom()) -> ok.
join(Name) ->
    adopt(Name),
    with_view(Name, fun roost_cluster:await_others/1).


%% For a cache that is about to stop.
-spec hand_over(roost:cache()) -> ok.
hand_over(Cache) ->
    with_view(Cache, fun roost_cluster:hand_over/1).


with_view(Cache, Work) ->
    Views = [ roost_cluster_view:find(Id)
              || #{id := Id, handoff := true} <- [roost_store:call_running(Cache, info)] ],
    lists:foreach(Work, Views -- [gone]).


%% Gives a clustered cache a relay if it has none.
-spec adopt(atom()) -> ok.
adopt(Name) ->
    case roost_store:info(Name) of
        {Handle, #{cluster := Mode, id := Id}} when Mode =/= none ->
            case roost_cluster_view:has_relay(Id) of
                true -> ok;
                false -> roost_cluster_relay_client:start(Handle)
            end;
        _ -> ok
    end.


%% A relay that is missed here finds out for itself that its cache was stopped.
-spec stop_relay(roost_nif:cache_id()) -> ok.
stop_relay(Id) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} -> roost_cluster_relay_client:stop(Relay);
        gone -> ok
    end.


-spec init(?MODULE | ?RELAYS) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init(?MODULE) ->
    roost_cluster_view:create_table(),
    Keeper = #{id => ?KEEPER, start => {?KEEPER, start_link, []}},
    {ok, {flags(rest_for_one), [Keeper, child_spec(?RELAYS)]}};
init(?RELAYS) ->
    %% A relay keeps to time limits of its own as it leaves.
    Relay = #{
              id => relay,
              start => {?MODULE, start_relay, []},
              restart => transient,
              shutdown => infinity
             },
    {ok, {flags(simple_one_for_one), [Relay]}}.


flags(Strategy) ->
    #{strategy => Strategy, intensity => 10000, period => 1}.
