%% @private
%% Gives test processes private caches in place of a named one. To other processes that one is
%% disabled.
-module(roost_sandbox).
-behaviour(gen_server).

-export([start_link/0, start_cache/1, checkout/1, allow/3, advance/2, resolve/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

%% Rows of `{Named, Config}' for each sandbox, and `{{Named, Pid}, Owner, Handle}' for each process
%% in one. `Named' is the handle of the named cache, so that a later cache of that name inherits
%% nothing.
-define(TABLE, ?MODULE).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% Starts the named cache that the calling process is to own.
-spec start_cache(roost_config:config()) -> {ok, roost:handle()} | {error, already_started}.
start_cache(#{sandbox := true} = Config) ->
    roost_running:require(),
    case roost_lifecycle:start(Config#{backend := sandbox}) of
        {ok, Named} ->
            Private = maps:remove(owner, Config#{private => true}),
            gen_server:call(?MODULE, {offer, Named, self(), Private}),
            {ok, Named};
        Error ->
            Error
    end;
start_cache(Config) ->
    roost_lifecycle:start(Config).


-spec checkout(atom()) -> ok.
checkout(Name) ->
    case lookup(roost_nif:whereis(Name)) of
        [{Named, Config}] ->
            {ok, Handle} = roost_nif:new(Config),
            gen_server:call(?MODULE, {join, Named, self(), self(), Handle});
        [] ->
            roost_error:misuse("~ts is not running with the option sandbox set to true",
                               [roost_shape:of_setting(Name)])
    end.


-spec allow(atom(), pid(), pid()) -> ok.
allow(Name, Owner, Pid) ->
    case lookup({roost_nif:whereis(Name), Owner}) of
        [{{Named, _Pid}, First, Handle}] ->
            case gen_server:call(?MODULE, {allow, Named, Pid, First, Handle}) of
                ok ->
                    ok;
                taken ->
                    roost_error:misuse("the process already uses another live owner's ~ts: "
                                       "tests that share a process cannot be async",
                                       [roost_shape:of_setting(Name)])
            end;
        [] ->
            roost_error:misuse("the owner has not checked out ~ts", [roost_shape:of_setting(Name)])
    end.


-spec advance(roost:cache(), term()) -> ok.
advance(Cache, Time) ->
    Millis = roost_options:millis(Time),
    case resolve(Cache) of
        Cache -> roost_error:misuse("this process has not checked out that cache", []);
        Private -> roost_store:call(Private, {skip_clock, Millis})
    end.


%% The calling process's private cache, or else `Cache' itself.
-spec resolve(roost:cache()) -> roost:cache().
resolve(Name) when is_atom(Name) -> private_cache(roost_nif:whereis(Name), Name);
resolve(Handle) when is_reference(Handle) -> private_cache(Handle, Handle);
resolve(NoCache) -> NoCache.


private_cache(Named, Otherwise) ->
    Private = [ Handle
                || _Sandbox <- lookup(Named),
                   Pid <- roost_worker:callers(),
                   {_Key, Owner, Handle} <- lookup({Named, Pid}),
                   is_process_alive(Owner) ],
    case Private of
        [Nearest | _] -> Nearest;
        [] -> Otherwise
    end.


lookup(Key) ->
    try
        ets:lookup(?TABLE, Key)
    catch
        error:badarg -> []
    end.


-spec init([]) -> {ok, []}.
init([]) ->
    ?TABLE = ets:new(?TABLE, [named_table, {read_concurrency, true}]),
    {ok, []}.


-spec handle_call(tuple(), gen_server:from(), []) -> {reply, ok | taken, []}.
handle_call({offer, Named, Child, Config}, _From, State) ->
    _ = monitor(process, Child, [{tag, {stopped, Named}}]),
    ets:insert(?TABLE, {Named, Config}),
    {reply, ok, State};
handle_call({allow, Named, Pid, Owner, Handle}, From, State) ->
    Others = [ Other || {_Key, Other, _Handle} <- lookup({Named, Pid}), Other =/= Owner ],
    case lists:any(fun erlang:is_process_alive/1, Others) of
        true -> {reply, taken, State};
        false -> handle_call({join, Named, Pid, Owner, Handle}, From, State)
    end;
handle_call({join, Named, Pid, Owner, Handle}, _From, State) ->
    _ = monitor(process, Owner, [{tag, {gone, Handle}}]),
    ets:insert(?TABLE, {{Named, Pid}, Owner, Handle}),
    {reply, ok, State}.


-spec handle_cast(term(), []) -> {noreply, []}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), []) -> {noreply, []}.
handle_info({{gone, Handle}, _Monitor, process, Owner, _Reason}, State) ->
    ets:match_delete(?TABLE, {'_', Owner, Handle}),
    %% A stop may wait for a slow listener, and other tests must not.
    _ = spawn(fun() -> roost_lifecycle:stop_running(Handle) end),
    {noreply, State};
handle_info({{stopped, Named}, _Monitor, process, _Child, _Reason}, State) ->
    ets:delete(?TABLE, Named),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.
