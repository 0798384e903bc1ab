%% @private
%% Imports entries from another cache, for `restore', `persist' and a hand-off. It leaves out those
%% that no longer mean the same. An import into this node's store is a fill, so a key that was
%% written or removed here since it began keeps that change.
-module(roost_import).

-export([restore/3, new/0, add/4, finish/3]).

-export_type([batch/0, entry/0, options/0, import/0, error/0]).

-include_lib("kernel/include/logger.hrl").

-include("../base/roost_internal.hrl").

%% `ListedAt' is the wall clock's time at which the lifetimes were read.
-type batch() :: {ListedAt :: integer(), roost_origin:origin(), [entry()]}.
-type entry() :: {roost:key(),
                  roost:value(),
                  Ttl :: timeout(),
                  Tags :: [term()],
                  Uses :: non_neg_integer(),
                  Age :: non_neg_integer(),
                  roost_operation:kind(),
                  Idle :: timeout()}.

-type options() :: #{
                     %% Leaves out only what has expired.
                     all => boolean(),
                     %% By default the entries come from a file.
                     from => node,
                     %% What becomes of a value that is here already. By default it is replaced.
                     existing => replace | keep,
                     %% Whether a key, or one of its tags, was invalidated meanwhile.
                     is_stale => fun((roost:key(), [term()]) -> boolean()),
                     %% Carries out the steps, and gives their results. By default they run here.
                     put => fun(([roost_operation:step()]) -> [term()]),
                     %% `none' if `put' takes the steps to other nodes.
                     fill => roost_nif:fill() | none
                    }.

-type error() :: roost:snapshot_error() | interrupted | unavailable.

-record(import, {
          is_unavailable = false :: boolean(),
          stored = 0 :: non_neg_integer(),
          left_out = #{} :: #{roost_portable:cause() => pos_integer()},
          known = roost_portable:new() :: roost_portable:known()
         }).

-opaque import() :: #import{}.


%% Imports a snapshot, and gives the count of entries that were stored.
-spec restore(roost_nif:cache(), term(), options()) ->
          {ok, non_neg_integer()} | {error, error()}.
restore(Cache, Path, #{fill := _Fill} = Options) ->
    Add = fun(Batch, Import) -> add(Cache, Batch, Options, Import) end,
    case roost_snapshot:fold(Path, Add, new()) of
        {ok, #import{is_unavailable = true}} ->
            {error, unavailable};
        {ok, Import} ->
            {ok, finish(Cache, roost_snapshot:printable(roost_snapshot:native_path(Path)), Import)};
        {error, _} = Error ->
            Error
    end;
restore(Cache, Path, Options) ->
    Put = roost_learner:keeping_up(Cache, fun(Steps) -> put_here(Cache, Steps) end),
    Restore = fun(Fill) -> restore(Cache, Path, Options#{fill => Fill, put => Put}) end,
    roost_fill:while_open(Cache, Restore).


-spec new() -> import().
new() ->
    #import{}.


-spec add(roost_nif:cache(), batch(), options(), import()) -> import().
add(Cache, {ListedAt, Origin, Entries}, Options, Import) ->
    Elapsed = max(0, os:system_time(millisecond) - ListedAt),
    Live = [ Entry
             || {_Key, _Value, Ttl, _Tags, _Uses, _Age, _Kind, Idle} = Entry <- Entries,
                min(Ttl, Idle) > Elapsed ],
    {Admitted, #import{stored = Stored} = Checked} = admit(Live, Origin, Cache, Options, Import),
    Put = maps:get(put, Options, fun(Steps) -> put_here(Cache, Steps) end),
    Results = Put([ step(Entry, Elapsed, Options) || Entry <- Admitted ]),
    IsUnavailable = Import#import.is_unavailable orelse lists:member({error, unavailable}, Results),
    Count = length([ ok || ok <- Results ]),
    Checked#import{stored = Stored + Count, is_unavailable = IsUnavailable}.


admit(Entries, _Origin, _Cache, #{all := true}, Import) ->
    {Entries, Import};
admit(Entries, #{version := Version} = Origin, Cache, Options, Import) ->
    IsStale = maps:get(is_stale, Options, fun(_Key, _Tags) -> false end),
    Valid = [ Entry || Entry <- Entries, not IsStale(element(1, Entry), element(4, Entry)) ],
    IsSameVersion = Version =/= none andalso Version =:= roost_origin:version(Cache),
    Source = roost_origin:source(Origin, maps:get(from, Options, file)),
    check(Valid, IsSameVersion, Source, [], Import).


check([], _IsSameVersion, _Source, Admitted, Import) ->
    {lists:reverse(Admitted), Import};
check([Entry | Rest], false, Source, Admitted, Import) when element(?KIND, Entry) =:= loaded ->
    check(Rest, false, Source, Admitted, leave_out(version, Import));
check([Entry | Rest], IsSameVersion, Source, Admitted, #import{known = Known} = Import) ->
    {Key, Value, _Ttl, Tags, _Uses, _Age, Kind, _Idle} = Entry,
    case roost_portable:check([Key, Value | Tags], Kind, Source, Known) of
        {ok, More} ->
            check(Rest, IsSameVersion, Source, [Entry | Admitted], Import#import{known = More});
        {Cause, More} ->
            Counted = leave_out(Cause, Import#import{known = More}),
            check(Rest, IsSameVersion, Source, Admitted, Counted)
    end.


leave_out(Cause, #import{left_out = LeftOut} = Import) ->
    Import#import{left_out = LeftOut#{Cause => maps:get(Cause, LeftOut, 0) + 1}}.


step({Key, Value, Ttl, Tags, Uses, Age, Kind, Idle}, Elapsed, #{fill := Fill} = Options) ->
    Write = #write{ttl = less(Ttl, Elapsed), tags = Tags, kind = Kind},
    History = {Uses, min(Age + Elapsed, 1 bsl 62), less(Idle, Elapsed)},
    {import, Key, Value, Write, History, maps:get(existing, Options, replace), number(Fill)}.


less(infinity, _Elapsed) -> infinity;
less(Ttl, Elapsed) -> Ttl - Elapsed.


number(none) -> 0;
number(Fill) -> Fill.


put_here(Cache, Steps) ->
    [ roost_store:call(Cache, Step) || Step <- Steps ].


%% Counts and logs what was left out of `Source', and gives the count of the rest.
-spec finish(roost_nif:cache(), unicode:chardata(), import()) -> non_neg_integer().
finish(_Cache, _Source, #import{stored = Stored, left_out = None}) when map_size(None) =:= 0 ->
    Stored;
finish(Cache, Source, #import{stored = Stored, left_out = LeftOut}) ->
    Count = lists:sum(maps:values(LeftOut)),
    _ = roost_store:call_running(Cache, {count, left_out, Count}),
    Causes = [ [integer_to_list(Entries), " since ", roost_portable:explain(Cause)]
               || {Cause, Entries} <- lists:sort(maps:to_list(LeftOut)) ],
    ?LOG_WARNING("Roost cache ~ts left out ~w entries of ~ts: ~ts",
                 [roost_log:name(Cache), Count, Source, lists:join("; ", Causes)]),
    Stored.
