%% @private
%% What a process that loads in the background takes over from its caller.
-module(roost_worker).

-export([context/0, callers/0, enter/2, supervisor/0]).
-export_type([context/0]).

-opaque context() :: {Callers :: [pid()], logger:metadata() | undefined}.

-define(SUPERVISOR, '$roost_supervisor').


-spec context() -> context().
context() ->
    {callers(), logger:get_process_metadata()}.


%% The calling process, and those that it works for.
-spec callers() -> [pid(), ...].
callers() ->
    case get('$callers') of
        undefined -> [self()];
        Earlier -> [self() | Earlier]
    end.


-spec enter(context(), pid()) -> ok.
enter({Callers, Metadata}, Supervisor) ->
    put('$callers', Callers),
    put(?SUPERVISOR, Supervisor),
    case Metadata of
        undefined -> ok;
        #{} -> logger:set_process_metadata(Metadata)
    end.


%% That of the calling process, if it is a worker.
-spec supervisor() -> pid() | undefined.
supervisor() -> get(?SUPERVISOR).
