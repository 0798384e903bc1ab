%% @private
%% Gives test processes private caches in place of a named one, which is itself disabled.
-module(roost_sandbox).
-behaviour(gen_server).

-export([start_link/0, offer/1, checkout/1, allow/3, resolve/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

%% Rows of `{Name, Config}' for each sandbox, and `{{Name, Pid}, Owner, Handle}' for each process in one.
-define(TABLE, ?MODULE).


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% Says of a name that is being started whether it is a sandbox, and gives what to start under it.
-spec offer(roost_options:config()) -> roost_options:config().
offer(#{name := Name, sandbox := true} = Config) ->
    roost_sup:is_running() orelse roost_error:not_started(),
    gen_server:call(?MODULE, {offer, Name, (maps:without([name, owner], Config))#{cluster := none}}),
    Config#{enabled := false, cluster := none, warm := []};
offer(#{name := Name} = Config) ->
    lookup(Name) =:= [] orelse roost_nif:whereis(Name) =/= undefined orelse gen_server:call(?MODULE, {withdraw, Name}),
    Config.


-spec checkout(atom()) -> ok.
checkout(Name) ->
    case roost_nif:whereis(Name) =/= undefined andalso lookup(Name) of
        [{_Name, Config}] ->
            {ok, Handle} = roost_nif:new(Config),
            gen_server:call(?MODULE, {join, Name, self(), self(), Handle});
        _ ->
            roost_error:misuse("~ts is not running with the option sandbox set to true", [roost_shape:of_setting(Name)])
    end.


-spec allow(atom(), pid(), pid()) -> ok.
allow(Name, Owner, Pid) ->
    case lookup({Name, Owner}) of
        [{_Key, First, Handle}] ->
            gen_server:call(?MODULE, {allow, Name, Pid, First, Handle}) =:= ok orelse
            roost_error:misuse("the process already uses another live owner's ~ts: tests that share a process cannot be async",
                               [roost_shape:of_setting(Name)]),
            ok;
        [] -> roost_error:misuse("the owner has not checked out ~ts", [roost_shape:of_setting(Name)])
    end.


%% The calling process's private cache, or else `Cache' itself.
-spec resolve(roost:cache()) -> roost:cache().
resolve(Name) when is_atom(Name) ->
    Callers = [self() | case get('$callers') of undefined -> []; Earlier -> Earlier end],
    hd([ Handle || lookup(Name) =/= [], Pid <- Callers, {_Key, Owner, Handle} <- lookup({Name, Pid}), is_process_alive(Owner) ] ++ [Name]);
resolve(Handle) ->
    Handle.


lookup(Key) ->
    try ets:lookup(?TABLE, Key) catch error:badarg -> [] end.


-spec init([]) -> {ok, []}.
init([]) ->
    ?TABLE = ets:new(?TABLE, [named_table, {read_concurrency, true}]),
    {ok, []}.


-spec handle_call(tuple(), gen_server:from(), []) -> {reply, ok | taken, []}.
handle_call({offer, Name, Config}, _From, State) ->
    ets:insert(?TABLE, {Name, Config}),
    {reply, ok, State};
handle_call({withdraw, Name}, _From, State) ->
    ets:delete(?TABLE, Name),
    {reply, ok, State};
handle_call({allow, Name, Pid, Owner, Handle}, From, State) ->
    case [ Other || {_Key, Other, _Handle} <- lookup({Name, Pid}), Other =/= Owner, is_process_alive(Other) ] of
        [] -> handle_call({join, Name, Pid, Owner, Handle}, From, State);
        _ -> {reply, taken, State}
    end;
handle_call({join, Name, Pid, Owner, Handle}, _From, State) ->
    _ = monitor(process, Owner, [{tag, {gone, Handle}}]),
    ets:insert(?TABLE, {{Name, Pid}, Owner, Handle}),
    {reply, ok, State}.


-spec handle_cast(term(), []) -> {noreply, []}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), []) -> {noreply, []}.
handle_info({{gone, Handle}, _Monitor, process, Owner, _Reason}, State) ->
    ets:match_delete(?TABLE, {'_', Owner, Handle}),
    roost_lifecycle:stop_running(Handle),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.
