%% @private
%% The option `persist': a file that a cache is restored from as it starts, and saved to as it ends.
%% A *run* is one start of the cache, and later runs have higher numbers.
%%
%% Three rules hold whatever fails. A file that was not restored is never removed or overwritten.
%% The file is out of the way before a run's first write, unless that run saves it with `every'. And
%% a run is not saved once a later one has written.
-module(roost_persist).

-export([open/2, before_first_write/1, save/1, checkpoint/1, close/1]).

-import(roost_snapshot, [printable/1]).

-export_type([persist/0]).

-include_lib("kernel/include/logger.hrl").

-include("../base/roost_internal.hrl").

-record(persist, {
          store :: roost_store:store() | none,
          name :: atom(),
          path :: binary(),
          run :: pos_integer(),
          is_periodic :: boolean(),
          %% The copy that before_first_write/1 gets has `held' in place of a lock.
          lock = none :: roost_nif:file() | held | none,
          %% The file at the path, as this run last saw it.
          known = none :: roost_persist_file:identity()
         }).

-opaque persist() :: #persist{}.


%% Restores the file. If the cache has to start without it, that is logged.
-spec open(roost_store:store(), roost_config:config()) -> persist() | off.
open(Store, #{name := Name, persist := #{path := Given, every := Every}, enabled := IsEnabled}) ->
    Path = roost_persist_file:resolve(Given),
    Run = max(os:system_time(microsecond), roost_persist_file:read_mark(Path) + 1),
    IsPeriodic = Every < infinity,
    New = #persist{store = Store, name = Name, path = Path, run = Run, is_periodic = IsPeriodic},
    case IsEnabled of
        true ->
            %% By the time of the save, the files of the code may be those of the next release.
            _ = roost_origin:version(Store),
            trap_writes(restore(New));
        false ->
            _ = trap_writes(New),
            off
    end;
open(_Store, _WithoutFile) ->
    off.


restore(#persist{path = Path} = Persist) ->
    case roost_persist_file:claim(Path) of
        {ok, Lock, Note} ->
            report_cut_off(Note, Persist),
            roost_snapshot:remove_unfinished(Path),
            restore_locked(Persist#persist{lock = Lock});
        {error, locked} ->
            go_without(Persist, "is in use by another cache or node");
        {error, Reason} ->
            go_without(Persist, ["can't be written: ", explain(Reason)])
    end.


go_without(Persist, Why) ->
    log(Persist, error, "~ts. This cache starts empty", [Why]),
    Persist#persist{lock = none}.


restore_locked(#persist{store = Store, path = Path, lock = Lock} = Persist) ->
    Restore = fun() -> roost_import:restore(Store, Path, #{}) end,
    %% No batch is needed for long, so an old generation would only fill with garbage.
    Usual = process_flag(fullsweep_after, 0),
    Result = doing(<<"restore">>, Persist, Restore),
    _ = process_flag(fullsweep_after, Usual),
    case conclude(Result, Persist) of
        ok ->
            Persist#persist{known = roost_persist_file:identity(Path)};
        {error, Reason} ->
            _ = roost_store:call_running(Store, {clear, nothing}),
            roost_nif:close_snapshot(Lock),
            go_without(Persist, ["can't be used: ", explain(Reason)])
    end.


conclude({ok, _Count}, _Persist) ->
    ok;
conclude({error, enoent}, _Persist) ->
    ok;
conclude({error, Reason}, #persist{store = Store} = Persist)
  when Reason =:= not_a_snapshot;
       Reason =:= truncated;
       Reason =:= corrupt;
       element(1, Reason) =:= unsupported_version ->
    _ = roost_store:call_running(Store, {clear, nothing}),
    set_aside(Persist, <<"damaged">>, ["can't be restored: ", explain(Reason)]);
conclude({error, _} = Error, _Persist) ->
    Error.


%% The lock's note says what its holder is doing, so that the next one can tell that it was killed.
doing(Work, #persist{lock = Lock}, Fun) ->
    _ = roost_nif:write_note(Lock, Work),
    try
        Fun()
    after
        roost_nif:write_note(Lock, <<>>)
    end.


report_cut_off(<<"save">>, Persist) ->
    log(Persist, warning, "lacks the last save, which was cut off before its end", []);
report_cut_off(<<"restore">>, Persist) ->
    log(Persist, warning, "was being restored when the last start was cut off", []);
report_cut_off(_Idle, _Persist) ->
    ok.


set_aside(#persist{path = Path} = Persist, Suffix, Why) ->
    case roost_persist_file:set_aside(Path, Suffix) of
        {ok, Aside} -> log(Persist, error, "~ts. It is set aside as ~ts", [Why, printable(Aside)]);
        {error, _} = Error -> Error
    end.


trap_writes(#persist{store = Store, lock = Lock} = Persist) ->
    Copy = Persist#persist{store = none, lock = if Lock =:= none -> none; true -> held end},
    _ = roost_store:call_running(Store, {trap_writes, term_to_binary(Copy)}),
    Persist.


%% Runs in a process whose write the NIF has declined. Afterwards the NIF takes writes.
-spec before_first_write(roost:cache()) -> ok.
before_first_write(Cache) ->
    Pinned = roost_store:pin(Cache),
    exclusively(Pinned,
                fun() ->
                        _ = [ outdate(binary_to_term(Copy))
                              || #{first_write := <<_, _/binary>> = Copy} <- [info(Pinned)] ],
                        roost_store:call(Pinned, {trap_writes, <<>>})
                end).


info(Cache) -> roost_store:call_running(Cache, info).


exclusively(Cache, Fun) ->
    {ok, Unlock} = roost_queue:lock(Cache, ?MODULE, infinity),
    try
        Fun()
    after
        Unlock()
    end.


%% The mark comes first, so a run that is saving either sees it or has put its file in place.
outdate(#persist{path = Path} = Persist) ->
    Results = [mark(Persist), put_away(roost_persist_file:identity(Path), Persist)],
    _ = [ log(Persist, error, "may bring back what changes now: ~ts", [explain(Reason)])
          || {error, Reason} <- Results ],
    ok.


%% A run with the lock needs no mark, unless runs have overlapped here before.
mark(#persist{path = Path, run = Run, lock = Lock}) ->
    case roost_persist_file:read_mark(Path) of
        0 when Lock =:= held -> ok;
        Later when Later >= Run -> ok;
        _Earlier ->
            roost_persist_file:has_lock_file(Path) andalso roost_persist_file:write_mark(Path, Run)
    end.


put_away(none, _Persist) ->
    ok;
put_away(Known, #persist{known = Known, is_periodic = true}) ->
    ok;
put_away(Known, #persist{known = Known, path = Path}) ->
    roost_persist_file:remove(Path);
put_away(_Other, Persist) ->
    set_aside(Persist, <<"unrestored">>, "was not restored by this run, which writes to the cache").


%% A failure is logged, and leaves the earlier file as it was. A run that started without the lock
%% is saved once it has written and the lock is free.
-spec save(persist()) -> persist().
save(#persist{lock = none, store = Store, path = Path} = Persist) ->
    case info(Store) of
        #{first_write := <<>>} ->
            case roost_persist_file:claim(Path) of
                {ok, Lock, _Note} -> save(Persist#persist{lock = Lock});
                {error, Reason} -> not_saved(Reason, Persist)
            end;
        _UnwrittenOrStopped ->
            Persist
    end;
save(Persist) ->
    case would_only_lose(Persist) of
        true -> Persist;
        false -> save_locked(Persist)
    end.


save_locked(#persist{path = Path} = Persist) ->
    Save = fun() -> save_in_place(Persist) end,
    case is_superseded(Persist) orelse doing(<<"save">>, Persist, Save) of
        true ->
            Persist;
        {ok, _Count} ->
            _ = is_superseded(Persist) andalso supersede(Persist),
            Persist#persist{known = roost_persist_file:identity(Path)};
        {error, Reason} ->
            not_saved(Reason, Persist)
    end.


%% The code that can use what this run left out may run next.
would_only_lose(#persist{store = Store}) ->
    case {info(Store), roost_store:call_running(Store, stats)} of
        {#{first_write := <<_, _/binary>>}, #{loads := 0, left_out := Count}} -> Count > 0;
        _WrittenOrStopped -> false
    end.


is_superseded(#persist{path = Path, run = Run}) ->
    roost_persist_file:read_mark(Path) > Run.


supersede(Persist) ->
    set_aside(Persist, <<"unrestored">>, "is outdated, since a later run has written to its cache").


not_saved(Reason, Persist) ->
    log(Persist, error, "was not saved: ~ts", [explain(Reason)]),
    Persist.


save_in_place(#persist{store = Store, path = Path} = Persist) ->
    _ = filelib:ensure_dir(Path),
    case clear_the_way(roost_persist_file:identity(Path), Persist) of
        ok -> save_unless_stopped(Store, Path);
        {error, _} = Error -> Error
    end.


save_unless_stopped(Store, Path) ->
    try
        roost_snapshot:save(Store, Path)
    catch
        error:?STOPPED -> {error, stopped}
    end.


clear_the_way(Found, #persist{known = Known}) when Found =:= Known; Found =:= none ->
    ok;
clear_the_way(_Other, Persist) ->
    set_aside(Persist, <<"unrestored">>, "was written by someone else since the cache started").


%% For a VM that is about to halt. A write would outdate the file, so it waits for the function that
%% this gives.
-spec checkpoint(persist()) -> {persist(), Resume :: fun(() -> ok)}.
checkpoint(#persist{store = Store, lock = Lock} = Persist) ->
    {ok, Resume} = roost_queue:lock(Store, ?MODULE, infinity),
    case Lock =/= none andalso not would_only_lose(Persist) of
        true -> {trap_writes(save_locked(trap_writes(Persist))), Resume};
        false -> {trap_writes(save(Persist)), Resume}
    end.


%% Saves for the last time. From now on the cache refuses calls, so the file misses no write.
-spec close(persist() | off) -> ok.
close(off) ->
    ok;
close(#persist{store = Store} = Persist) ->
    #persist{lock = Lock} = try
                                exclusively(Store, fun() -> seal_and_save(Persist) end)
                            catch
                                error:?STOPPED -> not_saved(stopped, Persist)
                            end,
    _ = [ roost_nif:close_snapshot(Lock) || Lock =/= none ],
    ok.


%% A sealed cache refuses its users' calls, and can still be saved.
%% The entries of a run that is superseded may be the only copy, so they are kept to one side.
seal_and_save(#persist{store = Store, path = Path} = Persist) ->
    roost_store:call(Store, seal),
    case is_superseded(Persist) of
        true ->
            Aside = roost_persist_file:aside(Path, <<"superseded">>),
            _ = case save_unless_stopped(Store, Aside) of
                    {ok, _Count} ->
                        log(Persist,
                            error,
                            "was not saved, since a later run has written to its cache. "
                            "The entries of this run are in ~ts",
                            [printable(Aside)]);
                    {error, Reason} ->
                        not_saved(Reason, Persist)
                end,
            Persist;
        false ->
            save(Persist)
    end.


explain(stopped) -> "stop_cache had emptied the cache";
explain(locked) -> "it is in use by another cache or node";
explain(not_a_snapshot) -> "it is not a snapshot";
explain(truncated) -> "it is truncated";
explain(corrupt) -> "it is corrupt";
explain({unsupported_version, _Version}) -> "a newer Roost wrote it";
explain({eio, Text}) -> Text;
explain(ebusy) -> "it can't be renamed; if it is a mount point, mount its folder instead (ebusy)";
explain(Posix) -> [file:format_error(Posix), " (", atom_to_list(Posix), ")"].


log(#persist{name = Name, path = Path}, Level, Format, Args) ->
    ?LOG(Level,
         "Roost cache ~ts: its file ~ts " ++ Format,
         [roost_shape:of_setting(Name), printable(Path) | Args]).
