%% @private
%% The child in a user's supervision tree that a cache lives as long as. No call passes through it.
-module(roost_owner).
-behaviour(gen_server).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, terminate/2]).


-spec child_spec(roost_options:config()) -> supervisor:child_spec().
child_spec(#{name := Name} = Config) ->
    #{id => Name, start => {?MODULE, start_link, [Config]}}.


-spec start_link(roost_options:config()) -> {ok, pid()} | ignore | {error, term()}.
start_link(Config) ->
    gen_server:start_link(?MODULE, Config, []).


-spec init(roost_options:config()) -> {ok, roost:handle()} | {stop, already_started}.
init(#{name := Name} = Config) ->
    process_flag(trap_exit, true),
    roost_lifecycle:stop_if_orphaned(Name),
    case roost_lifecycle:start(Config#{owner => self()}) of
        {ok, Handle} -> {ok, Handle};
        {error, Reason} -> {stop, Reason}
    end.


-spec handle_call(term(), gen_server:from(), roost:handle()) -> {reply, {error, unknown_call}, roost:handle()}.
handle_call(_Request, _From, Handle) ->
    {reply, {error, unknown_call}, Handle}.


-spec handle_cast(term(), roost:handle()) -> {noreply, roost:handle()}.
handle_cast(_Request, Handle) ->
    {noreply, Handle}.


-spec terminate(term(), roost:handle()) -> ok.
terminate(_Reason, Handle) ->
    roost_lifecycle:stop_running(Handle).
