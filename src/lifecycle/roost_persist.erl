%% @private
%% The option `persist': a file that a cache is restored from as it starts, and saved to as it ends.
%%
%% Two rules hold whatever fails. A file that was not restored is never removed or overwritten.
%% Without `every', no file is left from which a crash could bring old entries back.
-module(roost_persist).

-export([open/2, save/1, close/1]).

-import(roost_snapshot, [printable/1]).

-export_type([persist/0]).

-include_lib("kernel/include/file.hrl").
-include_lib("kernel/include/logger.hrl").

-include("../base/roost_internal.hrl").

%% The lock of a child that was killed takes a moment to be freed.
-define(LOCK_TRIES,  20).
-define(LOCK_MILLIS, 25).

%% Links may form a loop.
-define(MOST_LINKS, 40).

-record(persist, {
          handle :: roost_store:store(),
          name :: atom(),
          path :: binary(),
          lock :: roost_nif:file() | undefined,
          %% The file at the path, as this cache last saw it.
          known = none :: identity()
         }).

-opaque persist() :: #persist{}.

-type identity() :: {Inode :: integer(), Size :: integer(), Changed :: integer()} | none.


%% Restores the file. `off' if the cache has to go without it, which is logged.
-spec open(roost_store:store(), roost_config:config()) -> persist() | off.
open(Handle, #{name := Name, persist := #{path := Given, every := Every}}) ->
    Path = follow_links(filename:absname(roost_snapshot:native_path(Given)), ?MOST_LINKS),
    Unlocked = #persist{handle = Handle, name = Name, path = Path},
    case claim(Path) of
        {ok, Lock} ->
            take_over(Unlocked#persist{lock = Lock}, Every);
        {error, locked} ->
            log(Unlocked, error, "is in use by another cache or node. ~ts", [going_without()]),
            off;
        {error, Reason} ->
            log(Unlocked, error, "can't be written: ~ts. ~ts", [explain(Reason), going_without()]),
            off
    end;
open(_Store, _WithoutFile) ->
    off.


%% Links are followed. Removing a link in place of its file would leave old entries for whoever
%% makes the link again.
follow_links(Path, Left) ->
    case file:read_link_all(Path) of
        {ok, Target} when Left > 0 ->
            follow_links(filename:absname(Target, filename:dirname(Path)), Left - 1);
        _NoLink ->
            Path
    end.


going_without() -> "This cache starts empty, and will not be saved".


claim(Path) ->
    case {filelib:ensure_dir(Path), roost_snapshot:check_writable(Path)} of
        {_, ok} -> lock(lock_path(Path), ?LOCK_TRIES);
        {ok, {error, _} = Error} -> Error;
        {{error, eexist}, {error, _} = Error} -> Error;
        {{error, _} = Error, _} -> Error
    end.


lock(LockPath, Tries) ->
    case roost_nif:lock_file(LockPath) of
        {error, locked} when Tries > 1 ->
            timer:sleep(?LOCK_MILLIS),
            lock(LockPath, Tries - 1);
        Result ->
            Result
    end.


lock_path(Path) ->
    filename:join(filename:dirname(Path), <<".", (filename:basename(Path))/binary, ".lock">>).


take_over(#persist{path = Path, lock = Lock} = Persist, Every) ->
    report_cut_off(Persist),
    roost_snapshot:remove_unfinished(Path),
    case conclude(doing(<<"restore">>, Persist, fun() -> restore(Persist) end), Persist, Every) of
        ok ->
            Persist#persist{known = identity(Path)};
        {error, Reason} ->
            log(Persist, error, "can't be used: ~ts. ~ts", [explain(Reason), going_without()]),
            _ = roost_store:call_running(Persist#persist.handle, {clear, nothing}),
            roost_nif:close_snapshot(Lock),
            off
    end.


%% The lock's file says what its holder is doing, so that the next one can tell that it was killed.
doing(Work, #persist{path = Path}, Fun) ->
    _ = file:write_file(lock_path(Path), Work),
    try
        Fun()
    after
        file:write_file(lock_path(Path), <<>>)
    end.


report_cut_off(#persist{path = Path} = Persist) ->
    case file:read_file(lock_path(Path)) of
        {ok, <<"save">>} ->
            log(Persist, warning, "lacks the last save, which was cut off before its end", []);
        {ok, <<"restore">>} ->
            log(Persist, warning, "was being restored when the last start was cut off", []);
        _Idle ->
            ok
    end.


restore(#persist{handle = Handle, path = Path}) ->
    case roost_import:restore(Handle, Path, #{is_disposable => true}) of
        {ok, _Count} -> ok;
        {error, _} = Error -> Error
    end.


conclude(ok, #persist{path = Path}, infinity) ->
    file:delete(Path);
conclude(ok, _Persist, _Every) ->
    ok;
conclude({error, enoent}, _Persist, _Every) ->
    ok;
conclude({error, Reason}, #persist{handle = Handle} = Persist, _Every)
  when Reason =:= not_a_snapshot;
       Reason =:= truncated;
       Reason =:= corrupt;
       element(1, Reason) =:= unsupported_version ->
    _ = roost_store:call_running(Handle, {clear, nothing}),
    set_aside(Persist, <<"damaged">>, ["can't be restored: ", explain(Reason)]);
conclude({error, _} = Error, _Persist, _Every) ->
    Error.


set_aside(#persist{path = Path} = Persist, Suffix, Why) ->
    Aside = unused_path(<<Path/binary, ".", Suffix/binary>>, 1),
    case file:rename(Path, Aside) of
        ok -> log(Persist, error, "~ts. It is set aside as ~ts", [Why, printable(Aside)]);
        {error, _} = Error -> Error
    end.


unused_path(Stem, Number) ->
    Path = case Number of
               1 -> Stem;
               _ -> <<Stem/binary, "-", (integer_to_binary(Number))/binary>>
           end,
    case file:read_link_info(Path) of
        {ok, _Taken} -> unused_path(Stem, Number + 1);
        {error, _Free} -> Path
    end.


%% A failure is logged, and leaves the earlier file as it was.
-spec save(persist()) -> persist().
save(#persist{path = Path} = Persist) ->
    case doing(<<"save">>, Persist, fun() -> save_in_place(Persist) end) of
        {ok, _Count} ->
            Persist#persist{known = identity(Path)};
        {error, Reason} ->
            log(Persist, error, "was not saved: ~ts", [explain(Reason)]),
            Persist
    end.


save_in_place(#persist{handle = Handle, path = Path} = Persist) ->
    _ = filelib:ensure_dir(Path),
    case clear_the_way(identity(Path), Persist) of
        ok -> save_unless_stopped(Handle, Path);
        {error, _} = Error -> Error
    end.


save_unless_stopped(Handle, Path) ->
    try
        roost_snapshot:save(Handle, Path)
    catch
        error:?STOPPED -> {error, stopped}
    end.


clear_the_way(Found, #persist{known = Known}) when Found =:= Known; Found =:= none ->
    ok;
clear_the_way(_Other, Persist) ->
    set_aside(Persist, <<"unrestored">>, "was written by someone else since the cache started").


%% Saves for the last time. From now on the cache refuses calls, so the file misses no write.
-spec close(persist() | off) -> ok.
close(off) ->
    ok;
close(#persist{handle = Handle, lock = Lock} = Persist) ->
    _ = case roost_store:call_running(Handle, seal) of
            ok -> save(Persist);
            stopped -> log(Persist, warning, "was not saved: ~ts", [explain(stopped)])
        end,
    roost_nif:close_snapshot(Lock).


identity(Path) ->
    case file:read_file_info(Path, [{time, posix}]) of
        {ok, #file_info{inode = Inode, size = Size, mtime = Changed}} -> {Inode, Size, Changed};
        {error, _} -> none
    end.


explain(stopped) -> "stop_cache had emptied the cache";
explain(not_a_snapshot) -> "it is not a snapshot";
explain(truncated) -> "it is truncated";
explain(corrupt) -> "it is corrupt";
explain({unsupported_version, _Version}) -> "a newer Roost wrote it";
explain({eio, Text}) -> Text;
explain(Posix) -> [file:format_error(Posix), " (", atom_to_list(Posix), ")"].


log(#persist{name = Name, path = Path}, Level, Format, Args) ->
    ?LOG(Level,
         "Roost cache ~ts: its file ~ts " ++ Format,
         [roost_shape:of_setting(Name), printable(Path) | Args]).
