%% @private
%% Sweeps idle caches and delivers notices. No read or write depends on it.
-module(roost_janitor).
-behaviour(gen_server).

-export([start_link/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(SWEEP_INTERVAL, 500).

%% How long notices gather, so that a busy cache sends them in batches.
-define(NOTICE_DELAY, 2).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


-spec init([]) -> {ok, roost_notices:backlogs()}.
init([]) ->
    self() ! sweep,
    {ok, #{}}.


-spec handle_call(term(), gen_server:from(), State) -> {reply, {error, unknown_call}, State}.
handle_call(_Request, _From, Backlogs) ->
    {reply, {error, unknown_call}, Backlogs}.


-spec handle_cast(term(), State) -> {noreply, State}.
handle_cast(_Request, Backlogs) ->
    {noreply, Backlogs}.


-spec handle_info(term(), roost_notices:backlogs()) -> {noreply, roost_notices:backlogs()}.
handle_info(sweep, Backlogs) ->
    roost_nif:sweep(),
    lists:foreach(fun roost_lifecycle:repair/1, roost_nif:names()),
    erlang:send_after(?SWEEP_INTERVAL, self(), sweep),
    {noreply, roost_notices:prune(Backlogs)};
handle_info({notices, CacheId, Listener}, Backlogs) ->
    erlang:send_after(?NOTICE_DELAY, self(), {deliver, CacheId, Listener}),
    {noreply, Backlogs};
handle_info({deliver, CacheId, Listener}, Backlogs) ->
    {noreply, roost_notices:deliver(CacheId, Listener, Backlogs)};
handle_info(_Other, Backlogs) ->
    {noreply, Backlogs}.
