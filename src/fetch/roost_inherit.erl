%% @private
%% What a process that loads in the background takes over from its caller.
-module(roost_inherit).

-export([context/2, callers/0, enter/1]).
-export_type([context/0]).

-opaque context() :: {Callers :: [pid()], logger:metadata() | undefined, Inherited :: [tuple()]}.

-define(KEYS_OF_OTP,
        ['$ancestors', '$callers', '$initial_call', '$logger_metadata$', '$process_label',
         rand_seed, random_seed]).

%% Copying more than this would cost most callers more than running the loader.
-define(MOST_INHERITED_BYTES, (8 * 1024 * 1024)).


%% Gives `too_large' if the context, or its `Work', can't be copied to another process.
-spec context(roost_nif:cache(), Work :: term()) -> context() | too_large.
context(Cache, Work) ->
    Inherited = inherited(roost_store:setting(Cache, inherit)),
    Metadata = logger:get_process_metadata(),
    case roost_term:is_sendable(Inherited, ?MOST_INHERITED_BYTES) andalso
         roost_term:is_sendable({Metadata, Work}) of
        true -> {callers(), Metadata, Inherited};
        false -> too_large
    end.


inherited(all) ->
    [ Pair || {Key, _Value} = Pair <- get(), not is_of_one_process(Key) ];
inherited(stopped) ->
    [];
inherited(Keys) ->
    [ {Key, Value}
      || Key <- Keys,
         not roost_transaction:is_key(Key),
         Value <- [get(Key)],
         Value =/= undefined ].


is_of_one_process(Key) when is_atom(Key) ->
    lists:member(Key, ?KEYS_OF_OTP) orelse roost_transaction:is_key(Key) orelse
    lists:prefix("$roost_", atom_to_list(Key));
is_of_one_process(Key) ->
    roost_transaction:is_key(Key).


%% The calling process, and those that it works for.
-spec callers() -> [pid(), ...].
callers() ->
    case get('$callers') of
        undefined -> [self()];
        Earlier -> [self() | Earlier]
    end.


-spec enter(context()) -> ok.
enter({Callers, Metadata, Inherited}) ->
    _ = [ put(Key, Value) || {Key, Value} <- Inherited ],
    put('$callers', Callers),
    case Metadata of
        undefined -> ok;
        #{} -> logger:set_process_metadata(Metadata)
    end.
