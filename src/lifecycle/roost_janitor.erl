%% @private
%% The *janitor* sweeps expired entries and dead leases from all caches, and delivers notices. It
%% waits for nobody, and no read or write depends on it.
-module(roost_janitor).
-behaviour(roost_server).

-export([start_link/0, flush/2]).
-export([init/1, handle_call/3, handle_info/2]).

-define(SWEEP_INTERVAL, 500).

%% How long notices gather, so that a busy cache sends them in batches.
-define(NOTICE_DELAY, 2).

%% How long a stop waits for a slow listener. The rest of its notices follow later.
-define(FLUSH_TIMEOUT, 2000).

-record(janitor, {
          backlogs = #{} :: roost_notices:backlogs(),
          %% The caches that have a delivery on its way.
          due = #{} :: #{roost_nif:cache_id() => true},
          %% The stops that wait for their cache's last notice.
          flushing = #{} :: #{roost_nif:cache_id() => gen_server:from()}
         }).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


%% Returns when the notices of a stopped cache have been sent. If this process can't be asked,
%% its next sweep finds them.
-spec flush(roost_nif:cache_id(), pid() | atom()) -> ok.
flush(CacheId, Listener) ->
    try
        case is_caller(Listener) of
            true -> gen_server:call(?MODULE, {flush_to_caller, CacheId}, infinity);
            false -> gen_server:call(?MODULE, {flush, CacheId, Listener}, ?FLUSH_TIMEOUT)
        end
    catch
        exit:_ ->
            case roost_running:is_running() of
                true -> ok;
                false -> drop_all(CacheId)
            end
    end.


is_caller(Name) when is_atom(Name) -> whereis(Name) =:= self();
is_caller(Pid) -> Pid =:= self().


drop_all(CacheId) ->
    case roost_notices:drop(CacheId) of
        true -> drop_all(CacheId);
        false -> ok
    end.


-spec init([]) -> {ok, #janitor{}}.
init([]) ->
    self() ! sweep,
    {ok, #janitor{}}.


-spec handle_call(term(), gen_server:from(), #janitor{}) ->
          {reply, ok | {error, unknown_call}, #janitor{}} | {noreply, #janitor{}}.
handle_call({flush, CacheId, Listener}, From, #janitor{flushing = Flushing} = Janitor) ->
    {noreply, deliver(CacheId, Listener, Janitor#janitor{flushing = Flushing#{CacheId => From}})};
handle_call({flush_to_caller, CacheId}, {Caller, _Tag}, Janitor) ->
    {reply, roost_notices:deliver_all(CacheId, Caller), Janitor};
handle_call(_Request, _From, Janitor) ->
    {reply, {error, unknown_call}, Janitor}.


-spec handle_info(term(), #janitor{}) -> {noreply, #janitor{}}.
handle_info(sweep, #janitor{backlogs = Backlogs} = Janitor) ->
    _Visited = roost_nif:sweep(),
    erlang:send_after(?SWEEP_INTERVAL, self(), sweep),
    {noreply, Janitor#janitor{backlogs = roost_notices:prune(Backlogs)}};
handle_info({notices, CacheId, Listener}, #janitor{due = Due} = Janitor)
  when not is_map_key(CacheId, Due) ->
    erlang:send_after(?NOTICE_DELAY, self(), {deliver, CacheId, Listener}),
    {noreply, Janitor#janitor{due = Due#{CacheId => true}}};
handle_info({deliver, CacheId, Listener}, #janitor{due = Due} = Janitor) ->
    {noreply, deliver(CacheId, Listener, Janitor#janitor{due = maps:remove(CacheId, Due)})};
handle_info(_Other, Janitor) ->
    {noreply, Janitor}.


deliver(CacheId, Listener, #janitor{backlogs = Backlogs, flushing = Flushing} = Janitor) ->
    case roost_notices:deliver(CacheId, Listener, Backlogs) of
        {true, Longer} ->
            self() ! {notices, CacheId, Listener},
            Janitor#janitor{backlogs = Longer};
        {false, Longer} ->
            Janitor#janitor{backlogs = Longer, flushing = end_flush(CacheId, Flushing)}
    end.


end_flush(CacheId, Flushing) ->
    case maps:take(CacheId, Flushing) of
        {From, Others} ->
            gen_server:reply(From, ok),
            Others;
        error ->
            Flushing
    end.
