%% @private
%% Takes the place of the relay on a client. It publishes a view for the callers, and tells the
%% members through `pg' that they need not wait for this node.
-module(roost_cluster_presence).
-behaviour(roost_server).

-export([start_link/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-include("roost_cluster.hrl").

%% The process that stops a cache can be killed before it stops this one, so this one checks.
-define(CHECK_INTERVAL, 500).


-spec start_link(roost:handle(), roost_nif:info()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Handle, Info) ->
    roost_server:start_link(?MODULE, {Handle, Info}, []).


-spec init({roost:handle(), roost_nif:info()}) -> {ok, #view{}, timeout()}.
init({Handle, #{id := Id, name := Name, cluster := Mode} = Info}) ->
    process_flag(trap_exit, true),
    Store = roost_store:here(Handle),
    Version = roost_cluster:version(Handle, Info),
    View = #view{
             id = Id,
             name = Name,
             mode = Mode,
             store = Store,
             version = Version,
             is_enabled = roost_store:setting(Handle, enabled) =/= false,
             relay = self()
            },
    roost_cluster_view:publish(View),
    _ = proc_lib:spawn_link(fun() -> join(View) end),
    {ok, View, ?CHECK_INTERVAL}.


%% `pg' blocks while the buffer of any one connection is full.
join(#view{name = Name, mode = Mode}) ->
    roost_cluster_scope_keeper:hold(),
    ok = pg:join(?SCOPE, {Name, Mode, ?CLIENTS}, self()),
    timer:sleep(infinity).


-spec handle_call(term(), gen_server:from(), #view{}) ->
          {reply, {error, unknown_call}, #view{}, timeout()}.
handle_call(_Request, _From, View) ->
    {reply, {error, unknown_call}, View, ?CHECK_INTERVAL}.


-spec handle_cast(term(), #view{}) -> {noreply, #view{}, timeout()}.
handle_cast(_Request, View) ->
    {noreply, View, ?CHECK_INTERVAL}.


-spec handle_info(term(), #view{}) -> {noreply, #view{}, timeout()} | {stop, term(), #view{}}.
handle_info({'EXIT', _Helper, Reason}, View) ->
    {stop, {helper_failed, Reason}, View};
handle_info(_Check, #view{store = Store} = View) ->
    case roost_store:call_running(Store, size) of
        stopped -> {stop, shutdown, View};
        _ -> {noreply, View, ?CHECK_INTERVAL}
    end.


-spec terminate(term(), #view{}) -> ok.
terminate(_Reason, View) ->
    roost_cluster_view:withdraw(View).
