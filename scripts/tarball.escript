#!/usr/bin/env escript
%% Builds the source package in Hex's tarball format, on a machine that has no Hex.
%% Usage: scripts/package [FOLDER]
-module(package).

-export([main/1]).

-mode(compile).

-define(FORMAT_VERSION, <<"3">>).


-spec main([string()]) -> ok.
main([]) ->
    main([filename:join([root(), "_build", "package"])]);
main([[First | _] = Folder]) when First =/= $- ->
    ok = io:setopts([{encoding, unicode}]),
    Absolute = filename:absname(Folder),
    ok = file:set_cwd(root()),
    {ok, [{application, roost, App}]} = file:consult("src/roost.app.src"),
    Tarball = filename:join(Absolute, "roost-" ++ proplists:get_value(vsn, App) ++ ".tar"),
    case filelib:ensure_dir(Tarball) of
        ok -> write(Tarball, App);
        {error, Reason} -> fail("cannot create ~ts: ~s", [Folder, file:format_error(Reason)])
    end,
    io:format("~ts~n", [Tarball]);
main(_) ->
    fail("usage: scripts/package [FOLDER]", []).


root() ->
    filename:dirname(filename:dirname(filename:absname(escript:script_name()))).


write(Tarball, App) ->
    Files = lists:usort(lists:flatmap(fun expand/1, proplists:get_value(files, App))),
    Metadata = metadata(App, Files),
    ok = erl_tar:create(Tarball, Files, [compressed]),
    {ok, Contents} = file:read_file(Tarball),
    Checksum = binary:encode_hex(crypto:hash(sha256, [?FORMAT_VERSION, Metadata, Contents])),
    ok = erl_tar:create(Tarball,
                        [{"VERSION", ?FORMAT_VERSION},
                         {"CHECKSUM", Checksum},
                         {"metadata.config", Metadata},
                         {"contents.tar.gz", Contents}]).


expand(Pattern) ->
    case lists:filter(fun filelib:is_regular/1, filelib:wildcard(Pattern) ++ filelib:wildcard(Pattern ++ "/**")) of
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
