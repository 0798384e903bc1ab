%% @private
%% A `gen_server' whose status and crash reports hold no key or value. Each of Roost's servers is
%% one. The reports show only the shape of a state, a message or a crash's reason.
-module(roost_server).
-behaviour(gen_server).

-export([start_link/3, start_link/4, spawn_link/1, await_exit/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2, format_status/1]).

-compile({no_auto_import, [spawn_link/1]}).

%% The callback module is kept in the process dictionary, so that the state is that module's own.
-define(CALLBACKS, '$roost_callbacks').

-type next() :: timeout() | hibernate.
-type noreply() :: {noreply, term()} | {noreply, term(), next()} | {stop, term(), term()}.


-callback init(term()) -> term().
-callback handle_call(term(), gen_server:from(), term()) -> tuple().
-callback handle_cast(term(), term()) -> tuple().
-callback handle_info(term(), term()) -> tuple().
-callback terminate(term(), term()) -> term().

-optional_callbacks([handle_call/3, handle_cast/2, terminate/2]).


-spec start_link(module(), term(), [gen_server:start_opt()]) -> gen_server:start_ret().
start_link(Module, Argument, Options) ->
    gen_server:start_link(?MODULE, {Module, Argument}, Options).


-spec start_link(atom(), module(), term(), [gen_server:start_opt()]) -> gen_server:start_ret().
start_link(Name, Module, Argument, Options) ->
    gen_server:start_link({local, Name}, ?MODULE, {Module, Argument}, Options).


%% For a server's helper.
-spec spawn_link(fun(() -> term())) -> pid().
spawn_link(Work) ->
    erlang:spawn_link(fun() -> redacting(erlang, apply, [Work, []]) end).


-spec await_exit(pid() | atom()) -> ok.
await_exit(Process) ->
    Monitor = monitor(process, Process),
    receive
        {'DOWN', Monitor, process, _, _} -> ok
    end.


-spec init({module(), term()}) -> {ok, term()} | {ok, term(), next()} | ignore | {stop, term()}.
init({Module, Argument}) ->
    put(?CALLBACKS, Module),
    put('$initial_call', {Module, init, 1}),
    Module:init(Argument).


-spec handle_call(term(), gen_server:from(), term()) ->
          {reply, term(), term()} | {reply, term(), term(), next()} | noreply().
handle_call(Request, From, State) ->
    optional(handle_call, [Request, From, State], {reply, {error, unknown_call}, State}).


-spec handle_cast(term(), term()) -> noreply().
handle_cast(Request, State) ->
    optional(handle_cast, [Request, State], {noreply, State}).


-spec handle_info(term(), term()) -> noreply().
handle_info(Message, State) ->
    redacting(get(?CALLBACKS), handle_info, [Message, State]).


%% A crash report lists the messages that are left.
-spec terminate(term(), term()) -> term().
terminate(Reason, State) ->
    try
        optional(terminate, [Reason, State], ok)
    after
        flush()
    end.


flush() ->
    receive
        _Message -> flush()
    after
        0 ->
            ok
    end.


-spec format_status(Status) -> Status
              when Status :: #{log => list(), message => term(), reason => term(), state => term()}.
format_status(Status) ->
    maps:map(fun(log, _Events) -> [];
                (reason, Reason) -> Reason;
                (_StateOrMessage, Term) -> shape(Term)
             end,
             Status).


optional(Function, Args, Otherwise) ->
    Module = get(?CALLBACKS),
    case erlang:function_exported(Module, Function, length(Args)) of
        true -> redacting(Module, Function, Args);
        false -> Otherwise
    end.


redacting(Module, Function, Args) ->
    try
        apply(Module, Function, Args)
    catch
        Class:Reason:Stacktrace ->
            erlang:raise(Class, shape(Reason), lists:map(fun without_args/1, Stacktrace))
    end.


shape(Atom) when is_atom(Atom) -> Atom;
shape(Term) -> unicode:characters_to_binary(roost_shape:of_reason(Term)).


without_args({Module, Function, Args, Location}) when is_list(Args) ->
    {Module, Function, length(Args), lists:keydelete(error_info, 1, Location)};
without_args({Fun, Args, Location}) when is_list(Args) ->
    {Fun, length(Args), Location};
without_args(Frame) ->
    Frame.
