%% @private
%% Finds the native library, and refuses one that was built from other source.
%%
%% A library holds a mark: a checksum of its Rust source. The build writes the mark of the source
%% that these modules came with to `priv/roost_nif.source'.
-module(roost_library).

-export([load/1, ensure_loaded/0]).

-define(REBUILD,
        "Compile Roost again with `mix deps.compile roost --force` or `rebar3 compile`, "
        "with ROOST_NIF_PATH unset or naming a library built from this version of Roost.").
-define(RESTART,
        "Stop the VM and start it again; "
        "reloading modules and init:restart() keep the old library.").

%% What the library's `load' returns when the mark is not its own.
-define(OTHER_SOURCE, "(2)").


%% `LoadNif' is erlang:load_nif/2, which only the module of the NIFs may call.
-spec load(fun((string(), term()) -> ok | {error, {atom(), string()}})) -> ok | {error, term()}.
load(LoadNif) ->
    case source_mark() of
        {ok, Mark} ->
            %% The application controller lives exactly as long as one boot.
            explain(LoadNif(path(""), {Mark, whereis(application_controller)}), Mark);
        {error, _} = Error ->
            report(Error)
    end.


%% Lets the application fail to start with the reason, where its first call would only be `undef'.
-spec ensure_loaded() -> ok | {error, {native_library, binary()}}.
ensure_loaded() ->
    case code:ensure_loaded(roost_nif) of
        {module, roost_nif} -> ok;
        {error, _} -> why_not_loaded()
    end.


why_not_loaded() ->
    case source_mark() of
        {ok, Mark} -> diagnose(Mark, "~ts did not load; the reason was logged.");
        {error, _} = Error -> Error
    end.


source_mark() ->
    case file:read_file(path(".source")) of
        {ok, <<"roost-source-", _:8/binary>> = Mark} ->
            {ok, Mark};
        _ ->
            refusal("~ts is missing or damaged, so the library beside it can't be checked. "
                    ?REBUILD,
                    [path(".source")])
    end.


explain({error, {load, Text}} = Error, Mark) ->
    Format = "this VM still holds a library built from other source than ~ts. "
             ?RESTART,
    case string:find(Text, ?OTHER_SOURCE) of
        nomatch -> Error;
        _ -> report(diagnose(Mark, Format))
    end;
explain(Result, _Mark) ->
    Result.


%% `Otherwise' is the reason if the library's file is the right one.
diagnose(Mark, Otherwise) ->
    case file:read_file(path(".so")) of
        {ok, Library} ->
            case binary:match(Library, Mark) of
                nomatch ->
                    Format = "~ts was built from other source than this Roost's. "
                             ?REBUILD,
                    refusal(Format, [path(".so")]);
                _ ->
                    refusal(Otherwise, [path(".so")])
            end;
        {error, Reason} ->
            refusal("cannot read ~ts: ~s. " ?REBUILD, [path(".so"), file:format_error(Reason)])
    end.


refusal(Format, Args) ->
    {error, {native_library, unicode:characters_to_binary(io_lib:format(Format, Args))}}.


report({error, {native_library, Message}} = Error) ->
    logger:error("roost: ~ts", [Message]),
    Error.


path(Extension) ->
    filename:join(priv_dir(), "roost_nif" ++ Extension).


%% The fallback is for a code path whose folder is not named after the application.
priv_dir() ->
    case code:priv_dir(roost) of
        {error, bad_name} ->
            Ebin = filename:dirname(code:which(roost)),
            filename:join(filename:dirname(Ebin), "priv");
        Folder -> Folder
    end.
