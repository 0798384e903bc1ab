%% @private
%% Runs the `pg' scope only while a relay needs it. A scope talks to every connected node, and the
%% scopes of distant OTP releases don't understand each other.
-module(roost_cluster_scope_keeper).
-behaviour(roost_server).

-export([start_link/0, hold/0]).
-export([init/1, handle_call/3, handle_info/2]).

-include("roost_cluster.hrl").

%% The scope outlasts its last holder by this long, so that a cache which is restarted still knows
%% of the nodes that are too busy to answer.
-define(LINGER_MILLIS, 2000).

-type state() :: idle | {Scope :: pid(), Holders :: non_neg_integer()}.


-spec start_link() -> {ok, pid()} | ignore | {error, term()}.
start_link() ->
    roost_server:start_link(?MODULE, ?MODULE, [], []).


%% Has the scope run for as long as the calling process does.
-spec hold() -> ok.
hold() ->
    gen_server:call(?MODULE, hold, infinity).


-spec init([]) -> {ok, state()}.
init([]) ->
    %% The scope of a keeper that was killed may not have gone yet.
    Monitor = monitor(process, ?SCOPE),
    receive
        {'DOWN', Monitor, process, _, _} -> {ok, idle}
    end.


-spec handle_call(hold, gen_server:from(), state()) -> {reply, ok, state()}.
handle_call(hold, {Holder, _Tag}, State) ->
    _ = monitor(process, Holder),
    {reply, ok, add_holder(State)}.


add_holder(idle) ->
    {ok, Scope} = pg:start_link(?SCOPE),
    {Scope, 1};
add_holder({Scope, Holders}) ->
    {Scope, Holders + 1}.


-spec handle_info(term(), state()) -> {noreply, state()} | {noreply, state(), timeout()}.
handle_info(timeout, {Scope, 0}) ->
    unlink(Scope),
    %% A scope may be stuck on a full connection.
    Monitor = monitor(process, Scope),
    exit(Scope, kill),
    receive
        {'DOWN', Monitor, process, _, _} -> {noreply, idle}
    end;
handle_info({'DOWN', _Monitor, process, _Holder, _Reason}, {Scope, Holders}) ->
    go_on({Scope, Holders - 1});
handle_info(_Other, State) ->
    go_on(State).


go_on({_Scope, 0} = State) -> {noreply, State, ?LINGER_MILLIS};
go_on(State) -> {noreply, State}.
