%% @private
%% The supervisor of one cache's relay. It ends when the relay stops normally.
-module(roost_cluster_relay_sup).
-behaviour(supervisor).

-export([start_link/2, init/1]).


-spec start_link(roost:handle(), roost_nif:info()) -> supervisor:startlink_ret().
start_link(Handle, Info) ->
    supervisor:start_link(?MODULE, {Handle, Info}).


-spec init({roost:handle(), roost_nif:info()}) ->
          {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init({Handle, Info}) ->
    Module = case Info of
                 #{is_client := true} -> roost_cluster_presence;
                 #{is_client := false} -> roost_cluster_relay
             end,
    Relay = #{
              id => relay,
              start => {Module, start_link, [Handle, Info]},
              restart => transient,
              significant => true,
              shutdown => infinity
             },
    {ok, {#{intensity => 5, period => 5, auto_shutdown => any_significant}, [Relay]}}.
