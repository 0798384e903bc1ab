%% @private
%% Lines up the updaters that contend for a key, and gives each its turn. It runs no user code, and
%% if it is killed they line up again.
-module(roost_turns).
-behaviour(gen_server).

-export([start_link/0, take/5, finish/3]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(updater, {
          from :: gen_server:from(),
          limit :: pos_integer(),
          watcher :: pid() | none,
          monitor :: reference()
         }).
-record(line, {
          handle :: roost:handle(),
          %% Names the line in timers and monitors, which would each copy its key.
          tag :: reference(),
          holder = none :: {pid(), roost_nif:token(), Timer :: reference()} | none,
          queue = queue:new() :: queue:queue(pid()),
          updaters = #{} :: #{pid() => #updater{}}
         }).

-type name() :: {roost_nif:cache_id(), roost:key()}.
-type state() :: {#{name() => #line{}}, #{reference() => name()}}.


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).


%% Waits for the turn of `Pid', which lasts at most `Limit'. After `waiting', it keeps its place.
-spec take(roost_nif:cache(), roost:key(), pid(), pos_integer(), timeout()) ->
          {ok, roost_nif:token()} | waiting.
take(Cache, Key, Pid, Limit, Wait) ->
    Handle = roost_store:handle(Cache),
    #{id := Id} = roost_store:call(Handle, info),
    try
        gen_server:call(?MODULE, {take, {Id, Key}, Handle, Pid, Limit}, Wait)
    catch
        exit:{timeout, _} ->
            waiting;
        %% Updates work without the application, by racing.
        exit:_NotRunning ->
            timer:sleep(1),
            {ok, 0}
    end.


%% Returns once the turn has ended, since until then it would hold up the caller's next call.
-spec finish(roost_nif:cache(), roost:key(), pid()) -> ok.
finish(Cache, Key, Pid) ->
    Request = case roost_store:call_running(Cache, info) of
                  #{id := Id} -> {finish, {Id, Key}, Pid};
                  stopped -> {finish_all, Pid}
              end,
    try
        gen_server:call(?MODULE, Request, infinity)
    catch
        exit:_NotRunning -> ok
    end.


-spec init([]) -> {ok, state()}.
init([]) ->
    {ok, {#{}, #{}}}.


-spec handle_call(term(), gen_server:from(), state()) ->
          {noreply, state()} | {reply, ok | {ok, roost_nif:token()}, state()}.
handle_call({finish, Name, Pid}, _From, State) ->
    {reply, ok, leave(Name, Pid, State)};
handle_call({finish_all, Pid}, _From, {Lines, _Names} = State) ->
    Leave = fun(Name, Left) -> leave(Name, Pid, Left) end,
    {reply, ok, lists:foldl(Leave, State, maps:keys(Lines))};
handle_call({take, Name, Handle, Pid, Limit}, From, {Lines, _Names} = State) ->
    case maps:get(Name, Lines, #line{handle = Handle, tag = make_ref()}) of
        #line{holder = {Pid, Token, _Timer}} ->
            {reply, {ok, Token}, State};
        #line{updaters = #{Pid := Updater} = Updaters} = Line ->
            Asking = Updaters#{Pid := Updater#updater{from = From}},
            {noreply, advance(Name, Line#line{updaters = Asking}, State)};
        #line{tag = Tag, queue = Queue, updaters = Updaters} = Line ->
            {Watcher, Monitor} = watch(Pid, {leave, Tag, Pid}),
            Updater = #updater{from = From, limit = Limit, watcher = Watcher, monitor = Monitor},
            Longer = Line#line{queue = queue:in(Pid, Queue), updaters = Updaters#{Pid => Updater}},
            {noreply, advance(Name, Longer, State)}
    end.


watch(Pid, Tag) when node(Pid) =:= node() ->
    {none, monitor(process, Pid, [{tag, Tag}])};
watch(Pid, Tag) ->
    %% Monitoring another node's process may suspend whoever does it.
    Server = self(),
    Watcher = spawn(fun() -> await_either_exit(Server, Pid) end),
    {Watcher, monitor(process, Watcher, [{tag, Tag}])}.


await_either_exit(Server, Pid) ->
    _ = monitor(process, Server),
    _ = monitor(process, Pid),
    receive
        _Down -> ok
    end.


unwatch(#updater{watcher = none, monitor = Monitor}) ->
    demonitor(Monitor);
unwatch(#updater{watcher = Watcher, monitor = Monitor}) ->
    demonitor(Monitor),
    exit(Watcher, kill).


-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.


-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info({{leave, Tag, Pid}, _Monitor, process, _Watched, _Reason}, {_Lines, Names} = State)
  when is_map_key(Tag, Names) ->
    {noreply, leave(map_get(Tag, Names), Pid, State)};
handle_info({timeout, Timer, Tag}, {Lines, Names} = State) when is_map_key(Tag, Names) ->
    Name = map_get(Tag, Names),
    case map_get(Name, Lines) of
        #line{holder = {Pid, _Token, Timer}} -> {noreply, leave(Name, Pid, State)};
        _ -> {noreply, State}
    end;
handle_info(_Late, State) ->
    {noreply, State}.


leave(Name, Pid, {Lines, _Names} = State) ->
    case Lines of
        #{Name := #line{holder = Holder, updaters = #{Pid := Updater} = Updaters} = Line} ->
            unwatch(Updater),
            Shorter = Line#line{
                        holder = end_turn(Pid, Holder),
                        updaters = maps:remove(Pid, Updaters)
                       },
            advance(Name, Shorter, State);
        _ ->
            State
    end.


end_turn(Pid, {Pid, _Token, Timer}) ->
    _ = erlang:cancel_timer(Timer),
    none;
end_turn(_Pid, OtherHolder) ->
    OtherHolder.


advance({_Id, Key} = Name, #line{holder = none} = Line, {Lines, Names} = State) ->
    #line{handle = Handle, tag = Tag, updaters = Updaters} = Line,
    case queue:out(Line#line.queue) of
        {{value, Pid}, Queue} when is_map_key(Pid, Updaters) ->
            #updater{from = From, limit = Limit} = map_get(Pid, Updaters),
            Token = erlang:unique_integer([positive]),
            _ = roost_store:call_running(Handle, {set_turn, Key, Token}),
            gen_server:reply(From, {ok, Token}),
            Timer = erlang:start_timer(Limit, self(), Tag),
            advance(Name, Line#line{holder = {Pid, Token, Timer}, queue = Queue}, State);
        {{value, _Gone}, Queue} ->
            advance(Name, Line#line{queue = Queue}, State);
        {empty, _} ->
            _ = roost_store:call_running(Handle, {set_turn, Key, 0}),
            {maps:remove(Name, Lines), maps:remove(Tag, Names)}
    end;
advance(Name, #line{tag = Tag} = Line, {Lines, Names}) ->
    {Lines#{Name => Line}, Names#{Tag => Name}}.
