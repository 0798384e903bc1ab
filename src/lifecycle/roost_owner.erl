%% @private
%% The child in a user's supervision tree, which ends together with its cache. It runs the cache's
%% warmers and periodic saves. No read or write passes through it.
-module(roost_owner).
-behaviour(roost_server).

-export([child_spec/1, start_link/1, warm/1, warmers/1, before_halt/1]).
-export([init/1, handle_call/3, handle_info/2, terminate/2]).

%% The child answers no call while its start awaits a warmer.
-define(STATUS_TIMEOUT, 200).

%% Writes go on if the VM has not halted this long after the saves at its exit.
-define(HALT_TIMEOUT, 10000).

%% The most times that a start runs an awaited warmer whose fill is interrupted.
-define(AWAITED_RUNS, 4).

-record(owner, {
          handle :: roost:handle(),
          %% The warmers are in the order of the option `warm'.
          warmers = [] :: [{pid(), roost_warmer:status()}],
          persist = off :: roost_persist:persist() | off,
          save_every = infinity :: timeout(),
          %% The process of a periodic save.
          saver = none :: pid() | none
         }).


%% The supervisor must wait for the last save, or for leaving a cluster, which has its own timeout.
-spec child_spec(roost_config:config()) -> supervisor:child_spec().
child_spec(#{name := Name} = Config) ->
    Spec = #{id => Name, start => {?MODULE, start_link, [Config]}},
    case Config of
        #{mode := none} when not is_map_key(persist, Config) -> Spec;
        #{} -> Spec#{shutdown => infinity}
    end.


%% Before OTP 26, an `init' that gives an error also kills its caller. So `init' gives `ignore', and
%% sends the error as a message.
-spec start_link(roost_config:config()) -> {ok, pid()} | {error, term()}.
start_link(Config) ->
    Alias = alias([reply]),
    case roost_server:start_link(?MODULE, {Config, Alias}, []) of
        ignore ->
            receive
                {Alias, Error} -> Error
            end;
        Started ->
            unalias(Alias),
            Started
    end.


%% Runs each of the cache's warmers in turn, and gives the first error.
-spec warm(roost:cache()) -> ok | {error, term()}.
warm(Cache) ->
    case roost_store:call(Cache, info) of
        #{owner := Owner} ->
            roost_warmer:is_running_for(Owner) andalso
            roost_error:misuse("a warmer can't call warm on its own cache, which would wait for it",
                               []),
            warm_all(Owner);
        #{} ->
            ok
    end.


warm_all(Owner) ->
    try [ roost_warmer:run(Pid) || {Pid, _Status} <- gen_server:call(Owner, warmers, infinity) ] of
        Results -> hd([ Error || {error, _} = Error <- Results ] ++ [ok])
    catch
        exit:_Ended -> {error, stopped}
    end.


%% Gives the status of each warmer, for the dashboard.
-spec warmers(roost:cache()) -> [roost_warmer:status()] | starting.
warmers(Cache) ->
    case roost_store:call(Cache, info) of
        #{owner := Owner} ->
            try
                [ Status || {_Pid, Status} <- gen_server:call(Owner, warmers, ?STATUS_TIMEOUT) ]
            catch
                exit:_BusyOrEnded -> starting
            end;
        #{} ->
            []
    end.


-spec init({roost_config:config(), reference()}) ->
          {ok, #owner{}, hibernate} | ignore | {stop, term()}.
init({Config, Starter}) ->
    process_flag(trap_exit, true),
    case start(Config) of
        {error, _} = Error ->
            Starter ! {Starter, Error},
            ignore;
        Started ->
            Started
    end.


start(#{name := Name, warm := Listed} = Config) ->
    case roost_sandbox:start_cache(Config#{owner => self()}) of
        {ok, Handle, Persist} ->
            Warmers = [ roost_warmer:start_link(Name, Handle, Options) || Options <- Listed ],
            Every = maps:get(every, maps:get(persist, Config, #{}), infinity),
            Owner = #owner{handle = Handle, warmers = Warmers, persist = Persist},
            _ = Persist =:= off orelse roost_running:at_halt(fun ?MODULE:before_halt/1),
            Runs = lists:zip([ Pid || {Pid, _Status} <- Warmers ], Listed),
            {Awaited, Others} = lists:partition(fun is_awaited/1, Runs),
            start_warmers(Awaited, Others, schedule_save(Owner#owner{save_every = Every}));
        {error, _} = Taken ->
            Taken
    end.


-spec before_halt(ExitStatus :: integer()) -> ok.
before_halt(_ExitStatus) ->
    Owners = [ Owner
               || Name <- roost_nif:names(), {_, #{owner := Owner}} <- [roost_store:info(Name)] ],
    %% An owner that is ending gives no answer, but has saved by the time that it has ended.
    Requests = [ gen_server:send_request(Owner, checkpoint) || Owner <- Owners ],
    Replies = [ gen_server:receive_response(Request, infinity) || Request <- Requests ],
    _ = [ erlang:send_after(?HALT_TIMEOUT, Owner, {resume, Resume})
          || {reply, {Owner, Resume}} <- Replies, is_pid(Owner) ],
    ok.


is_awaited({_Pid, #{await := IsAwaited, required := IsRequired}}) ->
    IsAwaited orelse IsRequired.


start_warmers([], Others, Owner) ->
    _ = [ roost_warmer:start(Pid) || {Pid, _Options} <- Others ],
    {ok, Owner, hibernate};
start_warmers([{Pid, #{required := IsRequired}} | Awaited], Others, Owner) ->
    case await_run(Pid, ?AWAITED_RUNS) of
        {error, Reason} when IsRequired -> give_up({error, {warm_failed, Reason}}, Owner);
        stopped -> give_up({error, stopped}, Owner);
        {stop, _Reason} = Stop -> give_up(Stop, Owner);
        _Result -> start_warmers(Awaited, Others, Owner)
    end.


%% Other messages wait until the start has ended.
await_run(Warmer, Runs) ->
    Alias = roost_warmer:request(Warmer),
    receive
        {Alias, {error, interrupted}} when Runs > 1 -> await_run(Warmer, Runs - 1);
        {Alias, Result} -> Result;
        {'EXIT', _ParentOrWarmer, Reason} -> {stop, Reason};
        cache_stopped -> stopped
    end.


%% The restored entries are saved again, so that the next start has them.
give_up(Result, Owner) ->
    terminate(shutdown, Owner),
    Result.


-spec handle_call(term(), gen_server:from(), #owner{}) -> {reply, term(), #owner{}}.
handle_call(warmers, _From, #owner{warmers = Warmers} = Owner) ->
    {reply, Warmers, Owner};
handle_call(checkpoint, _From, #owner{persist = Persist} = Owner) when Persist =/= off ->
    Idle = await_saver(Owner),
    {Saved, Resume} = roost_persist:checkpoint(Idle#owner.persist),
    {reply, {self(), Resume}, Idle#owner{persist = Saved}};
handle_call(_Request, _From, Owner) ->
    {reply, {error, unknown_call}, Owner}.


-spec handle_info(term(), #owner{}) -> {noreply, #owner{}} | {stop, term(), #owner{}}.
handle_info(cache_stopped, Owner) ->
    {stop, normal, Owner};
handle_info({resume, Resume}, Owner) ->
    Resume(),
    {noreply, Owner};
handle_info({status, Pid, Status}, #owner{warmers = Warmers} = Owner) ->
    {noreply, Owner#owner{warmers = lists:keyreplace(Pid, 1, Warmers, {Pid, Status})}};
handle_info({timeout, _Timer, save}, #owner{persist = Persist} = Owner) ->
    {noreply, Owner#owner{saver = spawn_link(erlang, apply, [fun save_and_exit/1, [Persist]])}};
handle_info({'EXIT', Saver, Reason}, #owner{saver = Saver} = Owner) ->
    {noreply, schedule_save(saved(Reason, Owner))};
handle_info({'EXIT', Pid, Reason}, #owner{warmers = Warmers} = Owner) ->
    case lists:keymember(Pid, 1, Warmers) of
        true -> {stop, {warmer_failed, Reason}, Owner};
        false -> {noreply, Owner}
    end;
handle_info(_Other, Owner) ->
    {noreply, Owner}.


-spec save_and_exit(roost_persist:persist()) -> no_return().
save_and_exit(Persist) ->
    exit({saved, roost_persist:save(Persist)}).


saved({saved, Persist}, Owner) -> Owner#owner{persist = Persist, saver = none};
saved(_Killed, Owner) -> Owner#owner{saver = none}.


schedule_save(#owner{persist = Persist, save_every = Every} = Owner)
  when Persist =:= off; Every =:= infinity ->
    Owner;
schedule_save(#owner{save_every = Every} = Owner) ->
    _ = erlang:start_timer(Every, self(), save),
    Owner.


%% The cache is saved whatever the reason, since no failure of this process touches its entries.
-spec terminate(term(), #owner{}) -> ok.
terminate(_Reason, #owner{handle = Handle, warmers = Warmers} = Owner) ->
    _ = [ roost_warmer:stop(Pid) || {Pid, _Status} <- Warmers ],
    _ = roost_lifecycle:stop(Handle, (await_saver(Owner))#owner.persist),
    ok.


%% A periodic save that was cut off could still put its file in place after the last one.
await_saver(#owner{saver = none} = Owner) ->
    Owner;
await_saver(#owner{saver = Saver} = Owner) ->
    receive
        {'EXIT', Saver, Reason} -> saved(Reason, Owner)
    end.
