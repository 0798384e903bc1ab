%% @private
%% The file of `persist', and the hidden files beside it: its lock, and the mark of the latest run
%% that has written to its cache while another run had the lock.
-module(roost_persist_file).

-export([resolve/1, claim/1, identity/1, remove/1, set_aside/2, aside/2]).
-export([has_lock_file/1, read_mark/1, write_mark/2]).

-export_type([identity/0]).

-include_lib("kernel/include/file.hrl").

-type identity() :: {Inode :: integer(), Size :: integer(), Changed :: integer()} | none.

%% The lock of a child that was killed takes a moment to be freed.
-define(LOCK_TRIES,  20).
-define(LOCK_MILLIS, 25).

%% Links may form a loop.
-define(MOST_LINKS, 40).


%% Links are followed. Removing a link in place of its file would leave old entries for whoever
%% makes the link again.
-spec resolve(file:name_all()) -> binary().
resolve(Given) ->
    follow_links(filename:absname(roost_snapshot:native_path(Given)), ?MOST_LINKS).


follow_links(Path, Left) ->
    case file:read_link_all(Path) of
        {ok, Target} when Left > 0 ->
            follow_links(filename:absname(Target, filename:dirname(Path)), Left - 1);
        _NoLink ->
            Path
    end.


%% Takes the lock, and makes sure that the file can be replaced and removed. Also gives the note
%% that the lock's last holder left.
-spec claim(binary()) -> {ok, roost_nif:file(), Note :: binary()} | {error, term()}.
claim(Path) ->
    case {filelib:ensure_dir(Path), roost_snapshot:check_writable(Path)} of
        {_, ok} -> if_movable(lock(beside(Path, <<"lock">>), ?LOCK_TRIES), Path);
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


%% Only a rename tells of a file that is a mount point. One that was killed halfway is ended here.
if_movable({ok, Lock, _Note} = Locked, Path) ->
    Away = beside(Path, <<"moving">>),
    case {file:rename(Path, Away), file:rename(Away, Path)} of
        {Moved, Back} when Moved =:= ok orelse Moved =:= {error, enoent},
                           Back =:= ok orelse Back =:= {error, enoent} ->
            Locked;
        {Moved, Back} ->
            roost_nif:close_snapshot(Lock),
            hd([ Error || {error, Reason} = Error <- [Moved, Back], Reason =/= enoent ])
    end;
if_movable(Error, _Path) ->
    Error.


beside(Path, Suffix) ->
    Name = <<".", (filename:basename(Path))/binary, ".", Suffix/binary>>,
    filename:join(filename:dirname(Path), Name).


-spec identity(binary()) -> identity().
identity(Path) ->
    case file:read_file_info(Path, [{time, posix}]) of
        {ok, #file_info{type = regular, inode = Inode, size = Size, mtime = Changed}} ->
            {Inode, Size, Changed};
        _NoFile ->
            none
    end.


-spec remove(binary()) -> ok | {error, file:posix() | badarg}.
remove(Path) ->
    synced(file:delete(Path), Path).


%% Renames the file to one that has the suffix, and that nothing restores by itself.
-spec set_aside(binary(), binary()) -> {ok, binary()} | {error, file:posix() | badarg}.
set_aside(Path, Suffix) ->
    Aside = aside(Path, Suffix),
    case synced(file:rename(Path, Aside), Path) of
        ok -> {ok, Aside};
        {error, _} = Error -> Error
    end.


%% A name beside the file that is not taken.
-spec aside(binary(), Suffix :: binary()) -> binary().
aside(Path, Suffix) ->
    unused_path(<<Path/binary, ".", Suffix/binary>>, 1).


unused_path(Stem, Number) ->
    Path = case Number of
               1 -> Stem;
               _ -> <<Stem/binary, "-", (integer_to_binary(Number))/binary>>
           end,
    case file:read_link_info(Path) of
        {ok, _Taken} -> unused_path(Stem, Number + 1);
        {error, _Free} -> Path
    end.


%% Otherwise a power cut could undo the change. Not every file system can sync a folder.
synced(ok, Path) ->
    _ = [ {file:sync(Folder), file:close(Folder)}
          || {ok, Folder} <- [file:open(filename:dirname(Path), [read, raw, directory])] ],
    ok;
synced(Error, _Path) ->
    Error.


-spec has_lock_file(binary()) -> boolean().
has_lock_file(Path) ->
    filelib:is_regular(beside(Path, <<"lock">>)).


%% The number of the run, or 0.
-spec read_mark(binary()) -> non_neg_integer().
read_mark(Path) ->
    case file:read_file(beside(Path, <<"latest">>)) of
        {ok, <<Run:64>>} -> Run;
        _NoMark -> 0
    end.


-spec write_mark(binary(), pos_integer()) -> ok | {error, term()}.
write_mark(Path, Run) ->
    New = beside(Path, <<"latest-", (integer_to_binary(Run))/binary>>),
    case file:write_file(New, <<Run:64>>, [sync]) of
        ok -> synced(file:rename(New, beside(Path, <<"latest">>)), Path);
        {error, _} = Error -> Error
    end.
