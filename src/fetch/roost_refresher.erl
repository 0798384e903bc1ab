%% @private
%% Starts and supervises the processes that reload old values, up to `max_reloads' at once.
-module(roost_refresher).
-behaviour(gen_server).

-export([start_link/0, reload/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include("../roost_internal.hrl").

%% A row for each reload, in a table so that readers can see for themselves when there is no room.
-define(RELOADS, roost_reloads).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% Starts a reload if there is room. If not, a later hit tries again.
-spec reload([roost:key()], #request{}) -> ok.
reload(Keys, Request) ->
    Callers = case get('$callers') of
                  undefined -> [self()];
                  Earlier -> [self() | Earlier]
              end,
    try
        has_room() andalso roost_term:is_sendable({Keys, Request}) andalso
        gen_server:call(?MODULE, {reload, Keys, Request, Callers, logger:get_process_metadata()}),
        ok
    catch
        exit:_Restarting -> ok
    end.


has_room() ->
    case ets:info(?RELOADS, size) of
        undefined -> roost_sup:is_running() orelse roost_error:not_started(), false;
        Running -> Running < application:get_env(roost, max_reloads, 64)
    end.


-spec init([]) -> {ok, []}.
init([]) ->
    process_flag(trap_exit, true),
    ?RELOADS = ets:new(?RELOADS, [named_table]),
    {ok, []}.


-spec handle_call({reload, [roost:key()], #request{}, [pid()], logger:metadata() | undefined}, gen_server:from(), []) -> {reply, ok, []}.
handle_call({reload, Keys, Request, Callers, Metadata}, _From, State) ->
    has_room() andalso start(Keys, Request, Callers, Metadata),
    {reply, ok, State}.


%% The keys are reserved here, in the worker's name, so that the hits after this one see it.
start(Keys, #request{leases = Leases, timeout = Timeout} = Request, Callers, Metadata) ->
    Worker = proc_lib:spawn_link(fun() -> work(Request, Callers, Metadata) end),
    Reserved = Leases:reserve(Keys, Worker, Request),
    Worker ! {?MODULE, Reserved},
    Reserved =/= [] andalso
    ets:insert(?RELOADS, {Worker, Request, Reserved, Timeout =/= infinity andalso erlang:send_after(Timeout, self(), {overdue, Worker})}).


work(Request, Callers, Metadata) ->
    put('$callers', Callers),
    is_map(Metadata) andalso logger:set_process_metadata(Metadata),
    receive {?MODULE, Reserved} -> roost_fetch_loop:reload(Reserved, Request) end.


-spec handle_cast(term(), []) -> {noreply, []}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), []) -> {noreply, []}.
handle_info({'EXIT', Worker, Reason}, State) ->
    lists:foreach(fun(Reload) -> ended(Reload, Reason) end, ets:take(?RELOADS, Worker)),
    {noreply, State};
handle_info({overdue, Worker}, State) ->
    %% Reloads that hang would otherwise take all the room for good.
    exit(Worker, kill),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.


ended({Worker, #request{cache = Cache, refresh_after = Age}, Reserved, Timer}, Reason) ->
    _ = is_reference(Timer) andalso erlang:cancel_timer(Timer),
    [ roost_store:call_running(abandon_reload, [Cache, Ticket, Worker, Age]) || Reason =/= normal, {_Key, {load, Ticket}} <- Reserved ].
