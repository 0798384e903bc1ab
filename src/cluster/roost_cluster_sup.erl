%% @private
%% Supervises the `pg' scope's keeper and, through a guard for each clustered cache, its relay. It
%% holds the table of views.
-module(roost_cluster_sup).
-behaviour(supervisor).

-export([child_spec/1, start_link/2, init/1]).
-export([join/1, hand_over/1, stop_relay/1, before_halt/1]).

-include("roost_cluster.hrl").

-define(KEEPER, roost_cluster_scope_keeper).


-spec child_spec(roost_cluster_guard:stop()) -> supervisor:child_spec().
child_spec(Stop) ->
    child_spec(?MODULE, Stop).


child_spec(Name, Stop) ->
    #{id => Name, start => {?MODULE, start_link, [Name, Stop]}, type => supervisor}.


%% Caches outlive the application, and may be started before it.
-spec start_link(?MODULE | ?RELAYS, roost_cluster_guard:stop()) -> supervisor:startlink_ret().
start_link(?MODULE, Stop) ->
    %% The children of a supervisor that was killed keep their names until they have stopped.
    lists:foreach(fun roost_server:await_exit/1, [?KEEPER, ?RELAYS]),
    supervisor:start_link({local, ?MODULE}, ?MODULE, {?MODULE, Stop});
start_link(?RELAYS, Stop) ->
    Started = supervisor:start_link({local, ?RELAYS}, ?MODULE, {?RELAYS, Stop}),
    _ = [ start_relay(Handle) || Name <- roost_nif:names(), Handle <- [roost_nif:whereis(Name)] ],
    Started.


%% Starts the relay of a cache that is starting, and waits to meet its peers.
-spec join(roost:handle()) -> ok.
join(Handle) ->
    case roost_store:call_running(Handle, info) of
        #{cluster := Mode} = Info when Mode =/= none ->
            %% Here, so that no relay has to stop for it.
            _ = roost_cluster:version(Handle, Info),
            roost_running:at_halt(fun ?MODULE:before_halt/1),
            roost_cluster_silence:await_first_node(),
            start_relay(Handle),
            with_view(Handle, fun roost_cluster:await_others/1);
        _LocalOrStopped ->
            ok
    end.


%% A script that has joined a cluster leaves it in order, with its removals and its entries.
-spec before_halt(ExitStatus :: integer()) -> ok.
before_halt(_ExitStatus) ->
    _ = roost_running:is_running() andalso supervisor:terminate_child(?MODULE, ?RELAYS),
    ok.


start_relay(Handle) ->
    case roost_store:call_running(Handle, info) of
        #{cluster := Mode} when Mode =/= none -> roost_cluster_relay_client:start(Handle);
        _LocalOrStopped -> ok
    end.


%% Hands over the entries of a cache that is about to stop.
-spec hand_over(roost_nif:cache()) -> ok.
hand_over(Cache) ->
    with_view(Cache, fun roost_cluster:hand_over/1).


with_view(Cache, Work) ->
    Views = [ roost_cluster_view:find(Id)
              || #{id := Id} <- [roost_store:call_running(Cache, info)] ],
    lists:foreach(Work, Views -- [gone]).


%% A relay that is missed here finds out for itself that its cache was stopped.
-spec stop_relay(roost_nif:cache_id()) -> ok.
stop_relay(Id) ->
    case roost_cluster_view:find(Id) of
        #view{relay = Relay} -> roost_cluster_relay_client:stop(Relay);
        gone -> ok
    end.


-spec init({?MODULE | ?RELAYS, roost_cluster_guard:stop()}) ->
          {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init({?MODULE, Stop}) ->
    roost_cluster_view:create_table(),
    Keeper = #{id => ?KEEPER, start => {?KEEPER, start_link, []}},
    Flags = #{strategy => rest_for_one, intensity => 10, period => 5},
    {ok, {Flags, [Keeper, child_spec(?RELAYS, Stop)]}};
init({?RELAYS, Stop}) ->
    %% A relay has timeouts of its own for leaving.
    Guard = #{
              id => guard,
              start => {roost_cluster_guard, start_link, [Stop]},
              restart => transient,
              shutdown => infinity
             },
    {ok, {#{strategy => simple_one_for_one, intensity => 10, period => 5}, [Guard]}}.
