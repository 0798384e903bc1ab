%% Writes the package in Hex's tarball format, on a machine that has no Hex. scripts/package runs
%% it from the source root, with the folder of the libraries to bundle, and it adds their
%% checksums there.
-module(tarball).

-export([main/1]).

-mode(compile).

-define(FORMAT_VERSION, <<"3">>).
-define(BUNDLED,        "precompiled").


-spec main([string()]) -> ok.
main([Libraries, Folder]) ->
    ok = io:setopts([{encoding, unicode}]),
    {ok, [{application, roost, App}]} = file:consult("src/roost.app.src"),
    Tarball = filename:join(Folder, "roost-" ++ proplists:get_value(vsn, App) ++ ".tar"),
    Patterns = proplists:get_value(files, App) -- [?BUNDLED],
    Sources = lists:usort(lists:flatmap(fun expand/1, Patterns)),
    write(Tarball, App, [ {File, File} || File <- Sources ] ++ bundled(Libraries)),
    io:format("~ts~n", [Tarball]).


bundled(Libraries) ->
    case filelib:wildcard("*.so", Libraries) of
        [] ->
            [];
        Names ->
            Lines = [ checksum_line(Libraries, Name) || Name <- Names ],
            ok = file:write_file(filename:join(Libraries, "checksums"), Lines),
            [ {?BUNDLED "/" ++ Name, filename:join(Libraries, Name)}
              || Name <- ["checksums" | Names] ]
    end.


%% The checksums are MD5, which an Erlang without the crypto application has. They are no signature.
checksum_line(Libraries, Name) ->
    {ok, Library} = file:read_file(filename:join(Libraries, Name)),
    [string:lowercase(binary:encode_hex(erlang:md5(Library))), "  ", Name, "\n"].


write(Tarball, App, Files) ->
    Metadata = metadata(App, [ Name || {Name, _} <- Files ]),
    ok = erl_tar:create(Tarball, Files, [compressed]),
    {ok, Contents} = file:read_file(Tarball),
    Checksum = binary:encode_hex(crypto:hash(sha256, [?FORMAT_VERSION, Metadata, Contents])),
    ok = erl_tar:create(Tarball,
                        [{"VERSION", ?FORMAT_VERSION},
                         {"CHECKSUM", Checksum},
                         {"metadata.config", Metadata},
                         {"contents.tar.gz", Contents}]).


expand(Pattern) ->
    Paths = filelib:wildcard(Pattern) ++ filelib:wildcard(Pattern ++ "/**"),
    case lists:filter(fun filelib:is_regular/1, Paths) of
        [] -> fail("src/roost.app.src lists ~ts, which matches no file", [Pattern]);
        Files -> Files
    end.


metadata(App, Files) ->
    Text = fun unicode:characters_to_binary/1,
    Get = fun(Key) -> proplists:get_value(Key, App) end,
    Fields = [{app, <<"roost">>},
              {name, <<"roost">>},
              {version, Text(Get(vsn))},
              {description, Text(Get(description))},
              {licenses, lists:map(Text, Get(licenses))},
              {links, [ {Text(Name), Text(Url)} || {Name, Url} <- Get(links) ]},
              {build_tools, lists:map(Text, Get(build_tools))},
              {requirements, []},
              {files, lists:map(Text, Files)}],
    Text([ io_lib:format("~tp.~n", [{atom_to_binary(Key), Value}]) || {Key, Value} <- Fields ]).


fail(Format, Args) ->
    io:format(standard_error, "roost: " ++ Format ++ "~n", Args),
    halt(1).
