%% Finds or builds the Rust library, and installs it as priv/roost_nif.so of the compiled
%% application. Beside it goes roost_nif.source, the mark that roost_library looks for in it before
%% loading.
%% Mix and rebar3 both run this from the source root: mix names the application's build folder,
%% and rebar3's is found from its hook variables. The source folder may be read-only.
-module(build_nif).

-export([main/1]).

-mode(compile).

-define(GET_RUST,
        "Install Rust from https://rustup.rs and put its bin folder (~~/.cargo/bin) on PATH,~n"
        "or set ROOST_NIF_PATH to a library built elsewhere.").

-define(CRATES, ["roost_codec", "roost_core", "roost_nif"]).


-spec main([string()]) -> ok.
main([]) ->
    main([rebar3_app_dir()]);
main([AppDir]) ->
    ok = io:setopts(standard_error, [{encoding, unicode}]),
    Mark = source_mark(),
    Library = case env("ROOST_NIF_PATH") of
                  false -> bundled_or_built(AppDir, Mark);
                  Path -> prebuilt(Path, Mark)
              end,
    Priv = filename:join(AppDir, "priv"),
    remove_link(Priv),
    install(filename:join(Priv, "roost_nif.so"), Library, 8#755),
    install(filename:join(Priv, "roost_nif.source"), Mark, 8#644).


%% Both tools make priv a link into the source folder, which is not ours to write to.
remove_link(Priv) ->
    case file:read_link(Priv) of
        {ok, _Target} -> file:delete(Priv);
        {error, _} -> ok
    end.


prebuilt(Path, Mark) ->
    read_marked(Path,
                Mark,
                "Unset ROOST_NIF_PATH to build with cargo, or set it to a library made by~n"
                "`escript scripts/build_nif.escript out` in a checkout of this version of Roost.").


bundled_or_built(AppDir, Mark) ->
    case bundled(Mark) of
        {ok, Library} ->
            Library;
        {absent, Why} ->
            built(AppDir, Mark, Why);
        {refused, Why} ->
            io:format(standard_error, "~nroost: ~ts~nTrying cargo instead.~n", [Why]),
            built(AppDir, Mark, "The bundled library was refused")
    end.


bundled(Mark) ->
    %% The last two are set by those who compile for another machine, as Nerves does.
    Forcing = [ Name || Name <- ["ROOST_BUILD", "CARGO_BUILD_TARGET", "CROSSCOMPILE"],
                        not lists:member(env(Name), [false, "0", "false"]) ],
    Path = filename:absname(filename:join("precompiled", target() ++ ".so")),
    case {Forcing, filelib:is_dir("precompiled"), filelib:is_file(Path)} of
        {[Name | _], _, _} -> {absent, Name ++ " is set"};
        {[], false, _} -> {absent, "This copy bundles no library; scripts/package adds them"};
        {[], true, false} -> {absent, "No library is bundled for " ++ target()};
        {[], true, true} -> check_bundled(Path, Mark)
    end.


%% Rust's name for this machine.
target() ->
    System = erlang:system_info(system_architecture),
    Processor = case hd(string:split(System, "-")) of
                    "amd64" -> "x86_64";
                    "arm64" -> "aarch64";
                    Other -> Other
                end,
    case {os:type(), match(System, "(musl)")} of
        {{unix, linux}, nomatch} -> Processor ++ "-unknown-linux-gnu";
        {{unix, linux}, _} -> Processor ++ "-unknown-linux-musl";
        {{unix, darwin}, _} -> Processor ++ "-apple-darwin";
        _ -> System
    end.


check_bundled(Path, Mark) ->
    Library = read_or_empty(Path),
    Checksum = string:lowercase(binary:encode_hex(erlang:md5(Library))),
    Line = iolist_to_binary([Checksum, "  ", filename:basename(Path)]),
    Checksums = read_or_empty("precompiled/checksums"),
    case {binary:match(Checksums, Line), binary:match(Library, Mark)} of
        {nomatch, _} ->
            refuse("~ts is damaged, or precompiled/checksums is: they do not match.~n"
                   "Fetch Roost again to restore it.",
                   [Path]);
        {_, nomatch} ->
            refuse("~tsIf you did not mean to change the Rust source, fetch Roost again.",
                   [other_source(Path, Library, Mark)]);
        _ ->
            check_fit(Path, Library)
    end.


%% The VM opens it, sees that it is for another module, and goes no further.
check_fit(Path, Library) ->
    case erlang:load_nif(filename:rootname(Path), 0) of
        {error, {load_failed, Text}} -> refuse("~ts does not fit this machine:~n~s", [Path, Text]);
        {error, {bad_lib, _}} -> {ok, Library}
    end.


read_or_empty(Path) ->
    case file:read_file(Path) of
        {ok, Bytes} -> Bytes;
        {error, _} -> <<>>
    end.


refuse(Format, Args) -> {refused, io_lib:format(Format, Args)}.


built(AppDir, Mark, Why) ->
    read_marked(build(AppDir, Why),
                Mark,
                "The source changed during the build, "
                "or cargo reused the work of another checkout.~n"
                "Compile again; if that fails too, delete cargo's target folder.").


%% native/roost_nif/build.rs puts the same text into the library, and the two must change together.
source_mark() ->
    Crates = [ [Crate ++ "/Cargo.toml" | modules(Crate ++ "/src")] || Crate <- ?CRATES ],
    Files = lists:sort(["Cargo.lock", "Cargo.toml", "roost_nif/build.rs" | lists:append(Crates)]),
    Checksum = erlang:crc32([ [File, 0, source_text("native/" ++ File), 0] || File <- Files ]),
    iolist_to_binary(io_lib:format("roost-source-~8.16.0b", [Checksum])).


%% Takes only what can be a module, which leaves out the backups and locks of editors.
modules(Folder) ->
    [ Folder ++ "/" ++ Path
      || Path <- filelib:wildcard("**/*.rs", "native/" ++ Folder),
         re:run(Path, "^([A-Za-z0-9_]+/)*[A-Za-z0-9_]+\\.rs$", [unicode]) =/= nomatch ].


%% A checkout may have either line ending.
source_text(Path) ->
    case file:read_file(Path) of
        {ok, Text} ->
            binary:split(Text, <<"\r">>, [global]);
        {error, Reason} ->
            fail("cannot read ~ts: ~s.", [filename:absname(Path), file:format_error(Reason)])
    end.


read_marked(Path, Mark, Cure) ->
    case file:read_file(Path) of
        {ok, Library} ->
            case binary:match(Library, Mark) of
                nomatch -> fail("~ts" ++ Cure, [other_source(Path, Library, Mark)]);
                _ -> Library
            end;
        {error, Reason} ->
            fail("cannot read ~ts: ~s.~n"
                 "ROOST_NIF_PATH, if set, must be the absolute path of the library's file.",
                 [filename:absname(Path), file:format_error(Reason)])
    end.


other_source(Path, Library, Mark) ->
    Found = case match(Library, "(roost-source-[0-9a-f]{8})") of
                [Other] -> Other;
                nomatch -> "no mark"
            end,
    io_lib:format("~ts was built from other source than this Roost's:~n"
                  "it has ~s, where ~s is needed.~n",
                  [filename:absname(Path), Found, Mark]).


rebar3_app_dir() ->
    IsCheckout = is_roost_in("REBAR_CHECKOUTS_DIR") andalso is_roost_in("REBAR_CHECKOUTS_OUT_DIR"),
    case {env("REBAR_BARE_COMPILER_OUTPUT_DIR"), IsCheckout, is_roost_in("REBAR_DEPS_DIR")} of
        {false, true, _} -> filename:join(env("REBAR_CHECKOUTS_OUT_DIR"), "roost");
        {false, false, true} -> filename:join(env("REBAR_DEPS_DIR"), "roost");
        {false, false, false} -> ".";
        {BareOutput, _, _} -> BareOutput
    end.


is_roost_in(Variable) ->
    env(Variable) =/= false andalso filelib:is_dir(filename:join(env(Variable), "roost")).


%% Cargo decides what is stale, so it runs every time. It also reports where it put the
%% library, which depends on the system and on the user's cargo settings.
build(AppDir, Why) ->
    {Cargo, About} = find_cargo(Why),
    Args = ["build",
            "-p",
            "roost_nif",
            "--release",
            "--locked",
            "--message-format=json-render-diagnostics"],
    Env = [{"CARGO_TARGET_DIR", target_dir(AppDir)} | musl_flags(About)],
    case run(Cargo, Args, [{env, Env}]) of
        {0, Messages} ->
            library_path(Messages);
        {Status, _} ->
            fail("cargo failed with status ~b. The build needs a C linker (cc) and, "
                 "the first time,~naccess to crates.io.",
                 [Status])
    end.


library_path(Messages) ->
    case match(Messages, "\"([^\"]*roost_nif\\.(?:so|dylib|dll))\"") of
        [Library] -> Library;
        nomatch -> fail("cargo made no shared library: the Rust target must support cdylib.", [])
    end.


find_cargo(Why) ->
    {ok, Manifest} = file:read_file("native/Cargo.toml"),
    [Needed] = match(Manifest, "rust-version *= *\"([0-9.]+)\""),
    case os:find_executable("cargo") of
        false ->
            fail("~s, so it must be built.~n"
                 "cargo was not found. Roost needs Rust ~s or later, and a C linker (cc).~n"
                 ?GET_RUST,
                 [Why, Needed]);
        Cargo ->
            {Cargo, check_cargo(Cargo, Needed)}
    end.


%% Gives what cargo says about itself.
check_cargo(Cargo, Needed) ->
    {_, About} = run(Cargo, ["--version", "--verbose"], [stderr_to_stdout]),
    case match(About, "^cargo ([0-9]+\\.[0-9]+\\.[0-9]+)") of
        nomatch ->
            fail("`~ts --version` said:~n~ts~nRoost needs Rust ~s or later.~n"
                 ?GET_RUST,
                 [Cargo, About, Needed]);
        [Found] ->
            check_version(Found, Needed),
            About
    end.


check_version(Found, Needed) ->
    case version(Found) >= version(Needed) of
        true ->
            ok;
        false ->
            fail("cargo ~s is too old. Roost needs Rust ~s or later.~n"
                 "With rustup, run `rustup update stable`. Without it:~n"
                 ?GET_RUST,
                 [Found, Needed])
    end.


version(Text) ->
    [ list_to_integer(Part) || Part <- string:lexemes(Text, ".") ].


%% native/target is shared by every profile and by both tools, so it is the first choice.
target_dir(AppDir) ->
    Dir = case env("CARGO_TARGET_DIR") of
              false ->
                  case is_writable("native/target") of
                      true -> "native/target";
                      false -> filename:join(AppDir, "cargo_target")
                  end;
              Chosen ->
                  Chosen
          end,
    filename:absname(Dir).


is_writable(Dir) ->
    Probe = filename:join(Dir, ".writable." ++ os:getpid()),
    filelib:ensure_dir(Probe) =:= ok andalso
    file:write_file(Probe, "") =:= ok andalso
    file:delete(Probe) =:= ok.


%% Rust links musl statically by default, and then cannot make a shared library.
musl_flags(About) ->
    case match(About, "^host: .*(musl)") of
        nomatch -> [];
        _ -> [{"RUSTFLAGS", os:getenv("RUSTFLAGS", "") ++ " -C target-feature=-crt-static"}]
    end.


install(Path, Bytes, Mode) ->
    case file:read_file(Path) of
        {ok, Bytes} -> ok;
        _ -> replace(Path, Bytes, Mode)
    end.


%% Writing over a library that a running VM has mapped would crash that VM.
replace(Path, Bytes, Mode) ->
    Partial = Path ++ "." ++ os:getpid(),
    try
        ok = filelib:ensure_dir(Path),
        ok = file:write_file(Partial, Bytes),
        ok = file:change_mode(Partial, Mode),
        ok = file:rename(Partial, Path)
    catch
        error:{badmatch, {error, Reason}} ->
            _ = file:delete(Partial),
            fail("cannot write ~ts: ~s.", [Path, file:format_error(Reason)])
    end.


%% Cargo reads .cargo/config.toml and rust-toolchain.toml from its working directory.
run(Program, Args, Options) ->
    Settings = [{args, Args}, {cd, "native"}, binary, exit_status | Options],
    Port = open_port({spawn_executable, Program}, Settings),
    collect(Port, []).


collect(Port, Output) ->
    receive
        {Port, {data, Data}} -> collect(Port, [Output, Data]);
        {Port, {exit_status, Status}} -> {Status, iolist_to_binary(Output)}
    end.


%% The captures are decoded as file names are, so that a path comes back as the system has it.
match(Text, Pattern) ->
    case re:run(Text, Pattern, [multiline, {capture, all_but_first, binary}]) of
        {match, Captures} ->
            Encoding = file:native_name_encoding(),
            [ unicode:characters_to_list(Capture, Encoding) || Capture <- Captures ];
        nomatch ->
            nomatch
    end.


env(Name) ->
    case os:getenv(Name) of
        "" -> false;
        Value -> Value
    end.


fail(Format, Args) ->
    io:format(standard_error, "~nroost: " ++ Format ++ "~n~n", Args),
    halt(1).
