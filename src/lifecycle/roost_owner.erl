%% @private
%% The child in a user's supervision tree that a cache lives as long as. It restores and saves the
%% cache and runs its warmers. No read or write passes through it.
-module(roost_owner).
-behaviour(roost_server).

-export([child_spec/1, start_link/1, warm/1, warmers/1]).
-export([init/1, handle_call/3, handle_info/2, terminate/2]).

%% A start that awaits its warmers answers nobody.
-define(STATUS_TIMEOUT, 200).

-record(owner, {
          handle :: roost:handle(),
          %% By their place in the option.
          warmers = #{} :: #{pos_integer() => roost_warmer:warmer()},
          persist = off :: roost_persist:persist() | off,
          save_every = infinity :: timeout(),
          %% The process of a periodic save.
          saver = none :: pid() | none
         }).


%% Its supervisor is to wait for a save, or for leaving a cluster, which has a limit of its own.
-spec child_spec(roost_config:config()) -> supervisor:child_spec().
child_spec(#{name := Name} = Config) ->
    Spec = #{id => Name, start => {?MODULE, start_link, [Config]}},
    case Config of
        #{mode := none} when not is_map_key(persist, Config) -> Spec;
        #{} -> Spec#{shutdown => infinity}
    end.


-spec start_link(roost_config:config()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Config) ->
    roost_server:start_link(?MODULE, Config, []).


%% Runs each of the cache's warmers in turn, and gives the first error.
-spec warm(roost:cache()) -> ok | {error, term()}.
warm(Cache) ->
    case roost_store:call(Cache, info) of
        #{owner := Owner} ->
            roost_warmer:is_running_for(Owner) andalso
            roost_error:misuse("a warmer can't call warm on its own cache, which would wait for it",
                               []),
            warm_from(1, Owner, ok);
        #{} ->
            ok
    end.


warm_from(Index, Owner, Earlier) ->
    try gen_server:call(Owner, {warm, Index}, infinity) of
        done -> Earlier;
        Result -> warm_from(Index + 1, Owner, first_error(Earlier, Result))
    catch
        exit:_OwnerEnded -> first_error(Earlier, {error, stopped})
    end.


first_error(ok, Later) -> Later;
first_error(Error, _Later) -> Error.


%% For the dashboard.
-spec warmers(roost:cache()) -> [roost_warmer:status()] | starting.
warmers(Cache) ->
    case roost_store:call(Cache, info) of
        #{owner := Owner} ->
            try
                gen_server:call(Owner, warmers, ?STATUS_TIMEOUT)
            catch
                exit:_BusyOrEnded -> starting
            end;
        #{} ->
            []
    end.


-spec init(roost_config:config()) -> {ok, #owner{}, hibernate} | {stop, term()}.
init(#{name := Name, warm := Listed} = Config) ->
    process_flag(trap_exit, true),
    roost_lifecycle:stop_if_orphaned(Name),
    case roost_sandbox:start_cache(Config#{owner => self()}) of
        {ok, Handle} ->
            Warmers = [ roost_warmer:new(Name, Handle, Options) || Options <- Listed ],
            Owner = #owner{handle = Handle, warmers = maps:from_list(lists:enumerate(Warmers))},
            {Awaited, Others} = lists:partition(fun is_awaited/1, lists:enumerate(Listed)),
            start_warmers(Awaited, Others, restore(Config, Owner));
        {error, Reason} ->
            {stop, Reason}
    end.


is_awaited({_Index, #{await := IsAwaited, required := IsRequired}}) ->
    IsAwaited orelse IsRequired.


restore(#{persist := #{every := Every}} = Config, #owner{handle = Handle} = Owner) ->
    schedule_save(Owner#owner{persist = roost_persist:open(Handle, Config), save_every = Every});
restore(_Config, Owner) ->
    Owner.


start_warmers([], Others, Owner) ->
    {ok, lists:foldl(fun start_warmer/2, Owner, Others), hibernate};
start_warmers([{Index, #{required := IsRequired}} = Next | Awaited], Others, Owner) ->
    case await(Index, start_warmer(Next, Owner)) of
        {{error, Reason}, Later} when IsRequired -> give_up({warm_failed, Reason}, Later);
        {{parent_ended, Reason}, Later} -> give_up(Reason, Later);
        {_Result, Later} -> start_warmers(Awaited, Others, Later)
    end.


start_warmer({Index, _Options}, #owner{warmers = Warmers} = Owner) ->
    Owner#owner{warmers = maps:update_with(Index, fun roost_warmer:start/1, Warmers)}.


await(Index, #owner{warmers = Warmers} = Owner) ->
    case roost_warmer:last_result(map_get(Index, Warmers)) of
        none -> await_message(Index, Owner);
        Result -> {Result, Owner}
    end.


%% Calls wait until the start has ended.
await_message(Index, Owner) ->
    {parent, Parent} = process_info(self(), parent),
    receive
        {'EXIT', Parent, Reason} ->
            {{parent_ended, Reason}, Owner};
        {Kind, _From, _What} = Message when Kind =:= 'EXIT'; Kind =:= warmed; Kind =:= timeout ->
            await(Index, handle(Message, Owner))
    end.


%% What was restored is saved again, for a start that goes better.
give_up(Reason, Owner) ->
    terminate(shutdown, Owner),
    {stop, Reason}.


-spec handle_call(term(), gen_server:from(), #owner{}) ->
          {reply, term(), #owner{}} | {noreply, #owner{}}.
handle_call({warm, Index}, From, #owner{warmers = Warmers} = Owner) ->
    case Warmers of
        #{Index := Warmer} ->
            {noreply, Owner#owner{warmers = Warmers#{Index := roost_warmer:request(From, Warmer)}}};
        #{} ->
            {reply, done, Owner}
    end;
handle_call(warmers, _From, #owner{warmers = Warmers} = Owner) ->
    InOrder = lists:keysort(1, maps:to_list(Warmers)),
    {reply, [ roost_warmer:status(Warmer) || {_Index, Warmer} <- InOrder ], Owner};
handle_call(_Request, _From, Owner) ->
    {reply, {error, unknown_call}, Owner}.


-spec handle_info(term(), #owner{}) -> {noreply, #owner{}}.
handle_info(Message, Owner) ->
    {noreply, handle(Message, Owner)}.


handle({timeout, _Timer, save}, #owner{persist = Persist} = Owner) ->
    Owner#owner{saver = spawn_link(erlang, apply, [fun save_and_exit/1, [Persist]])};
handle({'EXIT', Saver, Reason}, #owner{saver = Saver} = Owner) ->
    schedule_save(saved(Reason, Owner));
handle(Message, #owner{warmers = Warmers} = Owner) ->
    Handle = fun(_Index, Warmer) -> roost_warmer:handle(Message, Warmer) end,
    Owner#owner{warmers = maps:map(Handle, Warmers)}.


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


%% Whatever the reason, the entries are right: no failure of this process touches them.
-spec terminate(term(), #owner{}) -> ok.
terminate(_Reason, #owner{handle = Handle, warmers = Warmers} = Owner) ->
    lists:foreach(fun roost_warmer:stop/1, maps:values(Warmers)),
    close(Owner),
    roost_lifecycle:stop_running(Handle).


%% A periodic save that was cut off could still put its file in place after the last one.
close(#owner{persist = off}) ->
    ok;
close(#owner{persist = Persist, saver = none}) ->
    roost_persist:close(Persist);
close(#owner{saver = Saver} = Owner) ->
    receive
        {'EXIT', Saver, Reason} -> close(saved(Reason, Owner))
    end.
