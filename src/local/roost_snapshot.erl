%% @private
%% Writes and reads snapshots one batch at a time. `docs/snapshots.md' describes the format.
-module(roost_snapshot).

-export([save/2, fold/3, age/1]).
-export([check_writable/1, remove_unfinished/1, native_path/1, printable/1]).

-include("../base/roost_internal.hrl").

%% Frames of about this size keep the heap of a restore small, and in the processor's cache.
-define(FRAME_BYTES, (64 * 1024)).


-spec save(roost_nif:cache(), term()) -> {ok, non_neg_integer()} | {error, roost:snapshot_error()}.
save(Cache, Path) ->
    Cursor = roost_walk:start(Cache, full),
    with_file(create(native_path(Path)), fun(File) -> write(File, Cache, Cursor, 0) end).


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
    Read = fun(File) ->
                   First = next_batch(File),
                   case check_terms(First, Path) of
                       {ok, sound} -> read(First, File, Fun, Acc);
                       {error, _} = Error -> Error
                   end
           end,
    with_file(open(Path), Read).


%% A file with good checksums may still hold a term that this OTP does not know.
check_terms({ok, {_SavedAt, Origin, _Entries}}, Path) ->
    Decode = fun(File) -> read(next_batch(File), File, fun(_Batch, sound) -> sound end, sound) end,
    case roost_origin:can_decode(Origin) of
        true -> {ok, sound};
        false -> with_file(open(Path), Decode)
    end;
check_terms(_EmptyOrBad, _Path) ->
    {ok, sound}.


open(Path) ->
    roost_nif:open_snapshot(native_path(Path)).


with_file({ok, File}, Work) ->
    try
        Work(File)
    after
        roost_nif:close_snapshot(File)
    end;
with_file({error, _} = Error, _Work) ->
    Error.


write(File, Cache, Cursor, Count) ->
    %% Read before the batch's lifetimes are, so that a delay in between can only shorten them.
    SavedAt = os:system_time(millisecond),
    case roost_walk:next(Cursor) of
        {[], Next} ->
            write(File, Cache, Next, Count);
        {Entries, Next} ->
            Head = {SavedAt, roost_origin:of_batch(Cache, Entries)},
            PerFrame = 1 + length(Entries) * ?FRAME_BYTES div erlang:external_size(Entries),
            case write_frames(File, Head, Entries, PerFrame) of
                ok -> write(File, Cache, Next, Count + length(Entries));
                {error, _} = Error -> Error
            end;
        done ->
            case roost_nif:finish_snapshot(File) of
                ok -> {ok, Count};
                {error, _} = Error -> Error
            end
    end.


write_frames(_File, _Head, [], _PerFrame) ->
    ok;
write_frames(File, {SavedAt, Origin} = Head, Entries, PerFrame) ->
    First = lists:sublist(Entries, PerFrame),
    Frame = term_to_binary({SavedAt, Origin, First}, [{minor_version, 2}]),
    case roost_nif:write_frame(File, Frame) of
        ok -> write_frames(File, Head, lists:nthtail(length(First), Entries), PerFrame);
        {error, _} = Error -> Error
    end.


read({ok, Batch}, File, Fun, Acc) ->
    More = Fun(Batch, Acc),
    read(next_batch(File), File, Fun, More);
read(done, _File, _Fun, Acc) ->
    {ok, Acc};
read({error, _} = Error, _File, _Fun, _Acc) ->
    Error.


next_batch(File) ->
    decode(roost_nif:read_frame(File)).


%% The milliseconds since a snapshot's first entries were saved.
-spec age(term()) -> non_neg_integer() | unknown.
age(Path) ->
    case with_file(open(Path), fun next_batch/1) of
        {ok, {SavedAt, _Origin, _Entries}} -> max(0, os:system_time(millisecond) - SavedAt);
        _EmptyOrBad -> unknown
    end.


decode({ok, Frame}) ->
    try upgrade(binary_to_term(Frame)) of
        {SavedAt, #{version := _, vm := _, otp := _}, Entries} = Batch
          when is_integer(SavedAt), SavedAt >= 0, ?IS_PROPER_LIST(Entries) ->
            case lists:all(fun is_entry/1, Entries) of
                true -> {ok, Batch};
                false -> {error, corrupt}
            end;
        _ ->
            {error, corrupt}
    catch
        error:badarg -> {error, corrupt}
    end;
decode(DoneOrError) ->
    DoneOrError.


%% Format 1 does not say how an entry was stored, so each counts as written.
upgrade({SavedAt, Entries}) when ?IS_PROPER_LIST(Entries) ->
    {SavedAt, roost_origin:unknown(), lists:map(fun upgrade_entry/1, Entries)};
upgrade(Batch) ->
    Batch.


upgrade_entry({Key, Value, Ttl, Tags, Uses, Age}) ->
    {Key, Value, Ttl, Tags, Uses, Age, put, infinity};
upgrade_entry(_Other) ->
    corrupt.


is_entry({_Key, _Value, Ttl, Tags, Uses, Age, Kind, Idle})
  when ?IS_PROPER_LIST(Tags), Kind =:= loaded orelse Kind =:= put orelse Kind =:= atomic ->
    is_time(Ttl) andalso is_time(Idle) andalso is_count(Uses) andalso is_count(Age);
is_entry(_Other) ->
    false.


is_time(Time) -> Time =:= infinity orelse is_count(Time).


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
