%% @private
%% Sweeps idle caches and delivers notices. No read or write depends on it.
-module(roost_janitor).
-behaviour(gen_server).

-export([start_link/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(SWEEP_INTERVAL, 500).

%% How long notices gather, so that a busy cache sends them in batches.
-define(NOTICE_DELAY, 2).

-record(janitor, {
          backlogs = #{} :: roost_notices:backlogs(),
          %% The caches that have a delivery on its way.
          due = #{} :: #{roost_nif:cache_id() => true}
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


-spec init([]) -> {ok, #janitor{}}.
init([]) ->
    self() ! sweep,
    {ok, #janitor{}}.


-spec handle_call(term(), gen_server:from(), State) -> {reply, {error, unknown_call}, State}.
handle_call(_Request, _From, Janitor) ->
    {reply, {error, unknown_call}, Janitor}.


-spec handle_cast(term(), State) -> {noreply, State}.
handle_cast(_Request, Janitor) ->
    {noreply, Janitor}.


-spec handle_info(term(), #janitor{}) -> {noreply, #janitor{}}.
handle_info(sweep, #janitor{backlogs = Backlogs} = Janitor) ->
    roost_nif:sweep(),
    lists:foreach(fun roost_lifecycle:repair/1, roost_nif:names()),
    erlang:send_after(?SWEEP_INTERVAL, self(), sweep),
    {noreply, Janitor#janitor{backlogs = roost_notices:prune(Backlogs)}};
handle_info({notices, CacheId, Listener}, #janitor{due = Due} = Janitor) when not is_map_key(CacheId, Due) ->
    erlang:send_after(?NOTICE_DELAY, self(), {deliver, CacheId, Listener}),
    {noreply, Janitor#janitor{due = Due#{CacheId => true}}};
handle_info({deliver, CacheId, Listener}, #janitor{backlogs = Backlogs, due = Due}) ->
    {HasMore, Longer} = roost_notices:deliver(CacheId, Listener, Backlogs),
    _ = HasMore andalso (self() ! {notices, CacheId, Listener}),
    {noreply, #janitor{backlogs = Longer, due = maps:remove(CacheId, Due)}};
handle_info(_Other, Janitor) ->
    {noreply, Janitor}.
