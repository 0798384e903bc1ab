%% @private
%% A digest of the code of all loaded applications, which is a cache's default `version'. It is the
%% same for any build of the same source, wherever and whenever that was made.
-module(roost_code_digest).

-export([get/0]).

-compile({no_auto_import, [get/0]}).

%% What a module does. Its attributes, line numbers and debug information are left out.
-define(CHUNKS, ["AtU8", "Code", "StrT", "ImpT", "ExpT", "LitT"]).

-define(SOURCE_EXTENSIONS,
        [<<".erl">>, <<".hrl">>, <<".ex">>, <<".exs">>, <<".eex">>, <<".heex">>]).


%% It is worked out once for a VM.
-spec get() -> binary().
get() ->
    case persistent_term:get(?MODULE, none) of
        none ->
            Digest = erpc:call(node(), fun compute/0, 16#ffffffff),
            persistent_term:put(?MODULE, Digest),
            Digest;
        Digest ->
            Digest
    end.


%% The files are read, since one node has loaded a module that another has not. A module that was
%% loaded before its file changed also counts as it is in memory.
compute() ->
    Modules = [ {Module, Application}
                || {Application, _Description, _Version} <- application:loaded_applications(),
                   {ok, Listed} <- [application:get_key(Application, modules)],
                   Module <- Listed ],
    erlang:md5([ of_module(Module, Application) || {Module, Application} <- lists:sort(Modules) ]).


of_module(Module, Application) ->
    case read(Module, code:lib_dir(Application)) of
        {ok, Beam, _Path} -> [of_beam(Beam) | if_outdated(Module, Beam)];
        error -> [ Module:module_info(md5) || {module, _} <- [code:ensure_loaded(Module)] ]
    end.


read(Module, Folder) when is_list(Folder) ->
    erl_prim_loader:get_file(filename:join([Folder, "ebin", atom_to_list(Module) ++ ".beam"]));
read(_Module, {error, bad_name}) ->
    error.


%% A consolidated protocol is loaded from another file than its application's, and is not outdated.
if_outdated(Module, Beam) ->
    [ Loaded
      || erlang:module_loaded(Module),
         Loaded <- [Module:module_info(md5)],
         Loaded =/= code:module_md5(Beam),
         code:module_status(Module) =:= modified ].


of_beam(Beam) ->
    case beam_lib:chunks(Beam, ?CHUNKS, [allow_missing_chunks]) of
        {ok, {_Module, Chunks}} -> erlang:md5([ of_chunk(Id, Data) || {Id, Data} <- Chunks ]);
        {error, beam_lib, _Damaged} -> erlang:md5(Beam)
    end.


of_chunk(_Id, missing_chunk) -> [];
of_chunk("LitT", <<0:32, Literals/binary>>) -> of_literals(Literals);
of_chunk("LitT", <<_Size:32, Compressed/binary>>) -> of_literals(zlib:uncompress(Compressed));
of_chunk(_Id, Data) -> Data.


%% Log calls hold the path of their source file, and that depends on where the build was made.
of_literals(<<_Count:32, Literals/binary>>) ->
    Extensions = binary:compile_pattern(?SOURCE_EXTENSIONS),
    [ case binary:match(Literal, Extensions) of
          nomatch -> Literal;
          _ -> term_to_binary(without_folders(binary_to_term(Literal)), [deterministic])
      end
      || <<Size:32, Literal:Size/binary>> <= Literals ].


without_folders(<<"/", _/binary>> = Path) ->
    case lists:member(filename:extension(Path), ?SOURCE_EXTENSIONS) of
        true -> filename:basename(Path);
        false -> Path
    end;
without_folders([$/ | _] = List) ->
    case io_lib:printable_unicode_list(List) of
        true -> {text, without_folders(unicode:characters_to_binary(List))};
        false -> List
    end;
without_folders([Head | Tail]) when not is_integer(Head) ->
    [without_folders(Head) | without_folders(Tail)];
without_folders(Tuple) when is_tuple(Tuple) ->
    list_to_tuple(lists:map(fun without_folders/1, tuple_to_list(Tuple)));
without_folders(Map) when is_map(Map) ->
    lists:sort([ {Key, without_folders(Value)} || {Key, Value} <- maps:to_list(Map) ]);
without_folders(Other) ->
    Other.
