%% @private
%% Tells a relay of the `pg' groups that bear its cache's name, whatever their mode and protocol.
%% The relay can't watch for itself: in OTP 25, `pg' may crash when a member that watches it exits.
-module(roost_cluster_watcher).

-export([start_link/1, init/2]).

-include("roost_cluster.hrl").


%% Gives the present groups. Later members come to the caller as `{joined, Group, Pids}'.
-spec start_link(atom()) -> #{{atom(), term(), term()} => [pid()]}.
start_link(Name) ->
    {ok, Groups} = proc_lib:start_link(?MODULE, init, [Name, self()]),
    Groups.


-spec init(atom(), pid()) -> no_return().
init(Name, Relay) ->
    {Monitor, Groups} = pg:monitor_scope(?SCOPE),
    proc_lib:init_ack({ok, maps:filter(fun(Group, _Pids) -> element(1, Group) =:= Name end, Groups)}),
    watch(Monitor, Name, Relay).


watch(Monitor, Name, Relay) ->
    _ = receive
            {Monitor, join, {Name, _Mode, _Protocol} = Group, Pids} -> Relay ! {joined, Group, Pids};
            _Other -> ok
        end,
    watch(Monitor, Name, Relay).
