%% @private
%% What a process that loads in the background takes over from its caller.
-module(roost_worker).

-export([context/1, callers/0, enter/2, supervisor/0]).
-export_type([context/0]).

-opaque context() :: {Callers :: [pid()], logger:metadata() | undefined, Inherited :: [tuple()]}.

-define(SUPERVISOR, '$roost_supervisor').


-spec context(roost_nif:cache()) -> context().
context(Cache) ->
    {callers(), logger:get_process_metadata(), inherited(roost_store:call_running(Cache, info))}.


inherited(#{inherit := Keys}) ->
    [ {Key, Value} || Key <- binary_to_term(Keys), Value <- [get(Key)], Value =/= undefined ];
inherited(stopped) ->
    [].


%% The calling process, and those that it works for.
-spec callers() -> [pid(), ...].
callers() ->
    case get('$callers') of
        undefined -> [self()];
        Earlier -> [self() | Earlier]
    end.


-spec enter(context(), pid()) -> ok.
enter({Callers, Metadata, Inherited}, Supervisor) ->
    _ = [ put(Key, Value) || {Key, Value} <- Inherited ],
    put('$callers', Callers),
    put(?SUPERVISOR, Supervisor),
    case Metadata of
        undefined -> ok;
        #{} -> logger:set_process_metadata(Metadata)
    end.


%% That of the calling process, if it is a worker.
-spec supervisor() -> pid() | undefined.
supervisor() -> get(?SUPERVISOR).
