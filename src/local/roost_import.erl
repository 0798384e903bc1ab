%% @private
%% Imports entries from another cache, for `restore', `persist' and a hand-off. An import is a fill,
%% so a key that was written or removed here since it began keeps that change.
-module(roost_import).

-export([restore/3, new/0, add/4, finish/3]).

-export_type([batch/0, options/0, import/0]).

-include("../base/roost_internal.hrl").

%% `full' entries of a walk, and the wall clock's time at which their lifetimes were read.
-type batch() :: {ListedAt :: integer(), [tuple()]}.

-type options() :: #{
                     %% What becomes of a value that is here already. By default it is replaced.
                     existing => replace | keep,
                     %% Whether a key, or one of its tags, was invalidated meanwhile.
                     is_stale => fun((roost:key(), [term()]) -> boolean()),
                     %% Carries out the steps, and gives their results. By default they run here.
                     put => fun(([roost_operation:step()]) -> [term()]),
                     %% `none' if `put' takes the steps to other nodes.
                     fill => roost_nif:fill() | none,
                     %% Skips the check of the whole file, since a failure discards the cache.
                     is_disposable => true
                    }.

-record(import, {stored = 0 :: non_neg_integer(), check :: roost_structs:check()}).

-opaque import() :: #import{}.


%% Imports a snapshot, and gives the count of entries that were stored.
-spec restore(roost_nif:cache(), term(), options()) ->
          {ok, non_neg_integer()} | {error, roost:snapshot_error() | interrupted}.
restore(Cache, Path, #{fill := _Fill} = Options) ->
    Add = fun(Batch, Import) -> add(Cache, Batch, Options, Import) end,
    %% A file with good checksums may still hold a term that this OTP does not know.
    case is_map_key(is_disposable, Options) orelse roost_snapshot:fold(Path, fun skip/2, ok) of
        {error, _} = Error -> Error;
        _Sound -> finish_file(roost_snapshot:fold(Path, Add, new()), Cache, Path)
    end;
restore(Cache, Path, Options) ->
    Put = roost_learner:keeping_up(Cache, fun(Steps) -> put_here(Cache, Steps) end),
    Restore = fun(Fill) -> restore(Cache, Path, Options#{fill => Fill, put => Put}) end,
    roost_fill:while_open(Cache, Restore).


skip(_Batch, ok) -> ok.


finish_file({ok, Import}, Cache, Path) ->
    {ok, finish(Cache, roost_snapshot:printable(roost_snapshot:native_path(Path)), Import)};
finish_file(Error, _Cache, _Path) ->
    Error.


-spec new() -> import().
new() ->
    #import{check = roost_structs:new()}.


-spec add(roost_nif:cache(), batch(), options(), import()) -> import().
add(Cache, {ListedAt, Entries}, Options, #import{stored = Stored, check = Check}) ->
    Elapsed = max(0, os:system_time(millisecond) - ListedAt),
    IsStale = maps:get(is_stale, Options, fun(_Key, _Tags) -> false end),
    Valid = [ Entry
              || {Key, _Value, Ttl, Tags, _Uses, _Age} = Entry <- Entries,
                 Ttl > Elapsed,
                 not IsStale(Key, Tags) ],
    {Usable, Checked} = roost_structs:filter(Valid, Check),
    Put = maps:get(put, Options, fun(Steps) -> put_here(Cache, Steps) end),
    Results = Put([ step(Entry, Elapsed, Options) || Entry <- Usable ]),
    #import{stored = Stored + length([ ok || ok <- Results ]), check = Checked}.


step({Key, Value, Ttl, Tags, Uses, Age}, Elapsed, #{fill := Fill} = Options) ->
    Write = #write{ttl = less(Ttl, Elapsed), tags = Tags},
    History = {Uses, min(Age + Elapsed, 1 bsl 62)},
    {import, Key, Value, Write, History, maps:get(existing, Options, replace), number(Fill)}.


less(infinity, _Elapsed) -> infinity;
less(Ttl, Elapsed) -> Ttl - Elapsed.


number(none) -> 0;
number(Fill) -> Fill.


put_here(Cache, Steps) ->
    [ roost_store:call(Cache, Step) || Step <- Steps ].


%% Logs what was left out, and gives the count of the rest. `Source' is where it came from.
-spec finish(roost_nif:cache(), unicode:chardata(), import()) -> non_neg_integer().
finish(Cache, Source, #import{stored = Stored, check = Check}) ->
    roost_structs:log(Cache, Source, Check),
    Stored.
