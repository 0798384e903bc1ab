%% @private
%% Writes and reads snapshots one batch at a time. `docs/snapshots.md' describes the format.
-module(roost_snapshot).

-export([save/2, fold/3, age/1]).
-export([check_writable/1, remove_unfinished/1, native_path/1, printable/1]).

-include("../base/roost_internal.hrl").


-spec save(roost_nif:cache(), term()) -> {ok, non_neg_integer()} | {error, roost:snapshot_error()}.
save(Cache, Path) ->
    Cursor = roost_walk:start(Cache, full),
    with_file(create(native_path(Path)), fun(File) -> write(File, Cursor, 0) end).


-spec check_writable(binary()) -> ok | {error, roost:snapshot_error()}.
check_writable(Path) ->
    with_file(create(Path), fun(_File) -> ok end).


create(Path) ->
    roost_nif:create_snapshot(Path, list_to_binary(temporary_prefix(Path))).


temporary_prefix(Path) ->
    ".roost-" ++ integer_to_list(erlang:crc32(filename:basename(Path)), 36) ++ "-".


%% Removes what saves to this path left behind when their VM was killed. None may be running.
-spec remove_unfinished(binary()) -> ok.
remove_unfinished(Path) ->
    Folder = filename:dirname(Path),
    _ = [ file:delete(filename:join(Folder, Name))
          || {ok, Names} <- [file:list_dir(Folder)],
             Name <- Names,
             lists:prefix(temporary_prefix(Path), Name) ],
    ok.


-spec fold(term(), fun((roost_import:batch(), Acc) -> Acc), Acc) ->
          {ok, Acc} | {error, roost:snapshot_error()}.
fold(Path, Fun, Acc) ->
    Opened = roost_nif:open_snapshot(native_path(Path)),
    with_file(Opened, fun(File) -> read(File, Fun, Acc) end).


with_file({ok, File}, Work) ->
    try
        Work(File)
    after
        roost_nif:close_snapshot(File)
    end;
with_file({error, _} = Error, _Work) ->
    Error.


write(File, Cursor, Count) ->
    %% Read before the batch's lifetimes are, so that a delay in between can only shorten them.
    SavedAt = os:system_time(millisecond),
    case roost_walk:next(Cursor) of
        {[], Next} ->
            write(File, Next, Count);
        {Entries, Next} ->
            Frame = term_to_binary({SavedAt, Entries}, [{minor_version, 2}]),
            case roost_nif:write_frame(File, Frame) of
                ok -> write(File, Next, Count + length(Entries));
                {error, _} = Error -> Error
            end;
        done ->
            case roost_nif:finish_snapshot(File) of
                ok -> {ok, Count};
                {error, _} = Error -> Error
            end
    end.


read(File, Fun, Acc) ->
    case decode(roost_nif:read_frame(File)) of
        {ok, SavedAt, Entries} ->
            read(File, Fun, Fun({SavedAt, Entries}, Acc));
        done ->
            {ok, Acc};
        {error, _} = Error ->
            Error
    end.


%% The milliseconds since a snapshot's first entries were saved.
-spec age(term()) -> non_neg_integer() | unknown.
age(Path) ->
    First = fun(File) -> decode(roost_nif:read_frame(File)) end,
    case with_file(roost_nif:open_snapshot(native_path(Path)), First) of
        {ok, SavedAt, _Entries} -> max(0, os:system_time(millisecond) - SavedAt);
        _EmptyOrBad -> unknown
    end.


decode({ok, Frame}) ->
    try binary_to_term(Frame) of
        {SavedAt, Entries} when is_integer(SavedAt), SavedAt >= 0, ?IS_PROPER_LIST(Entries) ->
            case lists:all(fun is_entry/1, Entries) of
                true -> {ok, SavedAt, Entries};
                false -> {error, corrupt}
            end;
        _ ->
            {error, corrupt}
    catch
        error:badarg -> {error, corrupt}
    end;
decode(DoneOrError) ->
    DoneOrError.


is_entry({_Key, _Value, Ttl, Tags, Uses, Age}) when ?IS_PROPER_LIST(Tags) ->
    (Ttl =:= infinity orelse is_count(Ttl)) andalso is_count(Uses) andalso is_count(Age);
is_entry(_Other) ->
    false.


is_count(N) -> is_integer(N) andalso N >= 0 andalso N < 1 bsl 63.


%% As in the `file' module, a binary is taken as it is.
-spec native_path(term()) -> binary().
native_path(Path) when is_binary(Path) ->
    Path;
native_path(Path) when is_atom(Path) ->
    native_path(atom_to_list(Path));
native_path(Path) ->
    try unicode:characters_to_binary(Path, unicode, file:native_name_encoding()) of
        Native when is_binary(Native) -> Native;
        _ -> roost_error:expected("the path", "text in the file system's encoding", Path)
    catch
        error:badarg -> roost_error:expected("the path", "a string or a binary", Path)
    end.


-spec printable(binary()) -> string().
printable(Path) ->
    case unicode:characters_to_list(Path) of
        Text when is_list(Text) -> Text;
        _NotUnicode -> binary_to_list(Path)
    end.
