%% @private
%% The child in a user's supervision tree that a cache lives as long as. It runs its warmers, and no
%% call passes through it.
-module(roost_owner).
-behaviour(gen_server).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-record(owner, {
          name :: atom(),
          handle :: roost:handle(),
          warming = #{} :: #{pid() => roost_warmer:warmer()}
         }).


-spec child_spec(roost_config:config()) -> supervisor:child_spec().
child_spec(#{name := Name} = Config) ->
    #{id => Name, start => {?MODULE, start_link, [Config]}}.


-spec start_link(roost_config:config()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Config) ->
    gen_server:start_link(?MODULE, Config, []).


-spec init(roost_config:config()) -> {ok, #owner{}} | {stop, term()}.
init(#{name := Name, warm := Warmers} = Config) ->
    process_flag(trap_exit, true),
    roost_lifecycle:stop_if_orphaned(Name),
    case roost_sandbox:start_cache(Config#{owner => self()}) of
        {ok, Handle} ->
            Owner = lists:foldl(fun warm/2, #owner{name = Name, handle = Handle}, Warmers),
            await([ Pid || {Pid, #{await := true}} <- maps:to_list(Owner#owner.warming) ], Owner);
        {error, Reason} ->
            {stop, Reason}
    end.


await([], Owner) ->
    {ok, Owner};
await([Pid | Others], Owner) ->
    {parent, Parent} = process_info(self(), parent),
    receive
        {'EXIT', Pid, Reason} ->
            await(Others, warmed(Pid, Reason, Owner));
        {'EXIT', Parent, Reason} ->
            terminate(Reason, Owner),
            {stop, Reason}
    end.


warm(Warmer, #owner{name = Name, warming = Warming} = Owner) ->
    Owner#owner{warming = Warming#{roost_warmer:start_link(Name, Warmer) => Warmer}}.


warmed(Pid, Reason, #owner{name = Name, warming = Warming} = Owner) ->
    roost_warmer:ended(Name, map_get(Pid, Warming), Reason),
    Owner#owner{warming = maps:remove(Pid, Warming)}.


-spec handle_call(term(), gen_server:from(), #owner{}) -> {reply, {error, unknown_call}, #owner{}}.
handle_call(_Request, _From, Owner) ->
    {reply, {error, unknown_call}, Owner}.


-spec handle_cast(term(), #owner{}) -> {noreply, #owner{}}.
handle_cast(_Request, Owner) ->
    {noreply, Owner}.


-spec handle_info(term(), #owner{}) -> {noreply, #owner{}}.
handle_info({warm, Warmer}, Owner) ->
    {noreply, warm(Warmer, Owner)};
handle_info({'EXIT', Pid, Reason}, #owner{warming = Warming} = Owner)
  when is_map_key(Pid, Warming) ->
    {noreply, warmed(Pid, Reason, Owner)};
handle_info(_Other, Owner) ->
    {noreply, Owner}.


-spec terminate(term(), #owner{}) -> ok.
terminate(_Reason, #owner{handle = Handle, warming = Warming}) ->
    maps:foreach(fun(Pid, _Warmer) -> exit(Pid, kill) end, Warming),
    roost_lifecycle:stop_running(Handle).
