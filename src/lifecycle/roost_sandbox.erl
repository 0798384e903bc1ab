%% @private
%% Gives test processes private caches in place of a named one. Other processes find that one empty,
%% and can't write to it.
-module(roost_sandbox).
-behaviour(roost_server).

-export([start_link/0, start_cache/1, checkout/2, allow/3, advance/2]).
-export([resolve/1, check_outsider/2]).
-export([init/1, handle_call/3, handle_info/2]).

%% Rows of `{Named, Config}' for each sandbox, and `{{Named, Pid}, Owner, Handle}' for each process
%% in one, where `shared' stands for all others. `Named' is the handle of the named cache, so that a
%% later cache of that name inherits nothing.
-define(TABLE, ?MODULE).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


%% Starts the named cache that the calling process is to own.
-spec start_cache(roost_config:config()) ->
          {ok, roost:handle(), roost_persist:persist() | off} | {error, term()}.
start_cache(#{sandbox := true} = Config) ->
    roost_running:require(),
    case roost_lifecycle:start(Config#{backend := sandbox}) of
        {ok, Named, _NoFile} = Started ->
            Private = maps:remove(owner, Config#{private => true}),
            gen_server:call(?MODULE, {offer, Named, self(), Private}),
            Started;
        Error ->
            Error
    end;
start_cache(Config) ->
    roost_lifecycle:start(Config).


-spec checkout(atom(), Options :: term()) -> ok.
checkout(Name, Options) ->
    IsShared = maps:get(shared, roost_options:parse(Options, checkout), false),
    case lookup(roost_nif:whereis(Name)) of
        [{Named, Config}] ->
            {ok, Handle} = roost_nif:new(Config),
            IsShared andalso share(Name, Named, Handle),
            gen_server:call(?MODULE, {join, Named, self(), self(), Handle});
        [] ->
            roost_error:misuse("~ts is not running with the option sandbox set to true",
                               [roost_shape:of_setting(Name)])
    end.


share(Name, Named, Handle) ->
    gen_server:call(?MODULE, {allow, Named, shared, self(), Handle}) =:= ok orelse
    roost_error:misuse("another live process has checked out ~ts as shared: "
                       "such tests cannot be async",
                       [roost_shape:of_setting(Name)]).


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
                   Pid <- roost_inherit:callers() ++ [shared],
                   {_Key, Owner, Handle} <- lookup({Named, Pid}),
                   is_process_alive(Owner) ],
    case Private of
        [Nearest | _] -> Nearest;
        [] -> Otherwise
    end.


%% Gives the operation, unless it writes to the named cache itself, which no test would see.
-spec check_outsider(roost:cache(), roost_operation:operation()) -> roost_operation:operation().
check_outsider(Cache, Operation) ->
    Named = case is_atom(Cache) of
                true -> roost_nif:whereis(Cache);
                false -> Cache
            end,
    case lookup(Named) =/= [] andalso roost_operation:access(Operation) of
        Harmless when Harmless =:= false; Harmless =:= read; Harmless =:= load ->
            Operation;
        _Write ->
            roost_error:misuse("this process has no sandbox of ~ts, so its write would be lost; "
                               "call Roost.Sandbox.checkout in the test, and Roost.Sandbox.allow "
                               "for this process, or check out with shared: true",
                               [roost_log:name(Cache)])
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
