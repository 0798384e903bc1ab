%% @private
%% The NIFs, alone in their module. One that takes a cache may also decline the call, having
%% changed nothing: see declined/0.
-module(roost_nif).

%% A cache's life and settings.
-export([new/1, publish/1, stop/1, whereis/1, reserved/1, names/0, info/1, open/2, resize/3]).

%% Reads.
-export([get/3, lookup/2, peek/2, ttl/2, list/3]).

%% Writes.
-export([put/3, put_with/4, put_new/4, push/4, expire/3, expire_within/2]).

%% Puts that `defer' holds back.
-export([intend/5, put_intended/5, withdraw/3]).

%% Removals.
-export([delete/3, take/2, pop/1, delete_tag/3, clear/2, purge/1]).

%% Updates.
-export([peek_version/3, swap/7, set_turn/3]).

%% Leases on loads.
-export([fetch/2,
         acquire/6,
         acquire_reload/6,
         join/2,
         commit/6,
         release/4,
         abandon_reload/4,
         loading/1]).

%% Statistics.
-export([size/1, stats/1, count/3, count_loads/4, forecast/1, top/2]).

%% Upkeep.
-export([sweep/0, deliver_notices/4]).

%% Templates.
-export([refit/1,
         compact/1,
         misfit_caches/0,
         add_template/3,
         unbuilt_templates/0,
         set_builder/2,
         map_keys/1,
         build_value/1]).

%% Fills.
-export([open_fill/1, close_fill/2, put_filled/5, import/7, remove_unfilled/3, tagged/2]).

%% Persistence.
-export([seal/1, trap_writes/2, lock_file/1, write_note/2]).

%% Queues for locks and turns.
-export([enqueue/3, look_ahead/1, dequeue/1, find_in_queue/3, queued/0]).

%% A reload's tags, and a sandbox's clock.
-export([old_tags/2, skip_clock/2]).

%% Clusters.
-export([hiding/2, list_one/2]).

%% Zero-copy reads.
-export([changed_caches/0,
         zero_copy_caches/1,
         review_reads/3,
         take_batch/1,
         open_batch/1,
         withdraw_batch/1,
         withdraw_batches/0]).

%% Snapshot files.
-export([create_snapshot/2,
         write_frame/2,
         finish_snapshot/1,
         open_snapshot/1,
         read_frame/1,
         close_snapshot/1]).

%% Tests and benchmarks.
-export([advance_clock/2, leases/1, panic/1, noop/3]).

-export_type([special/0, fill/0, place/0]).
-export_type([cache/0, cache_id/0, info/0, file/0]).
-export_type([refresh_after/0, token/0, ticket/0, acquired/0]).

-include("../base/roost_internal.hrl").

-on_load(load/0).

-type cache() :: roost:cache() | roost_store:store() | roost_store:measured().
-type declined() :: unknown_cache |
                    stopped |
                    {measure, Position :: count(), term(), Limit :: count()} |
                    {route, invalidate | partition | client | disabled | sandbox, cache_id()} |
                    {route, first_write, cache_id()} |
                    special().
%% A tuple that starts with '$roost', and encodes a value.
-type special() :: tuple().
-type family() :: {Outline :: count(), Keys :: count()}.
-type cache_id() :: pos_integer().
-type count() :: non_neg_integer().
-type refresh_after() :: timeout() | float() | default.
-type version() :: binary() | reference().
-type action() :: put | replace | delete.
%% Names a turn at updating a key; 0 is none.
-type token() :: count().
-type ticket() :: {Id :: pos_integer(), KeyHash :: count()}.
-type acquired() :: {ok | stale, term()} |
                    {load, ticket()} |
                    {wait, ticket(), Owner :: pid(), IsLate :: boolean(), cache_id()} |
                    unshared |
                    missing.
-type info() :: #{
                  id := cache_id(),
                  cluster := none | invalidate | partition,
                  policy := roost:policy(),
                  is_client := boolean(),
                  handoff := boolean(),
                  refreshes := boolean(),
                  max_stale := count(),
                  settings := binary(),
                  first_write := binary(),
                  is_published := boolean(),
                  watchdog => pid(),
                  name => atom(),
                  owner => pid(),
                  history => count()
                 }.
-type fill() :: pos_integer().
-type place() :: {Line :: count(), count()}.
-type file() :: reference().
-type failure() :: {error, roost:snapshot_error()}.


load() ->
    roost_library:load(fun(Path, Info) -> erlang:load_nif(Path, Info) end).


-spec new(#{atom() => term()}) -> {ok, roost:handle()} | {error, already_started}.
new(_) -> erlang:nif_error(not_loaded).


-spec stop(cache()) -> {cache_id(), Listeners :: [pid() | atom()]}.
stop(_) -> erlang:nif_error(not_loaded).


-spec whereis(atom()) -> roost:handle() | undefined.
whereis(_) -> erlang:nif_error(not_loaded).


%% As whereis/1, also for a cache that is still starting.
-spec reserved(atom()) -> roost:handle() | undefined.
reserved(_) -> erlang:nif_error(not_loaded).


-spec publish(cache()) -> ok.
publish(_) -> erlang:nif_error(not_loaded).


-spec names() -> [atom()].
names() -> erlang:nif_error(not_loaded).


-spec info(cache()) -> info().
info(_) -> erlang:nif_error(not_loaded).


-spec open(cache(), local | read | write) -> {ok, cache()}.
open(_, _) -> erlang:nif_error(not_loaded).


%% Gives `{'$roost', declined}' where `lookup' would decline.
-spec get(cache(), term(), term()) -> term().
get(_, _, _) -> erlang:nif_error(not_loaded).


-spec lookup(cache(), term()) -> {ok, term()} | error | declined().
lookup(_, _) -> erlang:nif_error(not_loaded).


-spec peek(cache(), term()) -> {ok, term()} | error.
peek(_, _) -> erlang:nif_error(not_loaded).


-spec peek_version(cache(), term(), token()) -> {ok, term(), version()} | error | {error, busy}.
peek_version(_, _, _) -> erlang:nif_error(not_loaded).


-spec swap(cache(), term(), term(), #write{}, absent | version(), action(), token()) ->
          ok | {error, too_large | changed | busy}.
swap(_, _, _, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec set_turn(cache(), term(), token()) -> ok.
set_turn(_, _, _) -> erlang:nif_error(not_loaded).


-spec count(cache(), Stat :: atom(), count()) -> ok.
count(_, _, _) -> erlang:nif_error(not_loaded).


-spec count_loads(cache(), Keys :: count(), Micros :: count(), HasFailed :: boolean()) -> ok.
count_loads(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec intend(cache(), term(), term(), #write{}, roost_operation:transaction()) ->
          {ok, Ttl :: timeout(), Tags :: [term()]} | {error, too_large}.
intend(_, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec put_intended(cache(), term(), term(), #write{}, roost_operation:transaction()) ->
          ok | {error, too_large}.
put_intended(_, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec withdraw(cache(), term(), roost_operation:transaction()) -> ok.
withdraw(_, _, _) -> erlang:nif_error(not_loaded).


-spec ttl(cache(), term()) -> {ok, timeout()} | error.
ttl(_, _) -> erlang:nif_error(not_loaded).


-spec put(cache(), term(), term()) -> ok | {error, too_large} | declined().
put(_, _, _) -> erlang:nif_error(not_loaded).


-spec put_with(cache(), term(), term(), #write{}) -> ok | {error, too_large}.
put_with(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec put_new(cache(), term(), term(), #write{}) -> ok | {error, too_large | exists | busy}.
put_new(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec import(cache(), term(), term(), #write{}, History :: tuple(), replace | keep, fill() | 0) ->
          ok | {error, too_large | exists}.
import(_, _, _, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec push(cache(), term(), term(), #write{}) -> {ok, [{term(), term()}]} | {error, too_large}.
push(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec expire(cache(), term(), timeout()) -> ok | extended | error.
expire(_, _, _) -> erlang:nif_error(not_loaded).


-spec delete(cache(), term(), roost_operation:spared()) -> ok.
delete(_, _, _) -> erlang:nif_error(not_loaded).


-spec take(cache(), term()) -> {ok, term()} | error | {error, busy}.
take(_, _) -> erlang:nif_error(not_loaded).


-spec pop(cache()) -> {ok, {term(), term()}} | error.
pop(_) -> erlang:nif_error(not_loaded).


-spec fetch(cache(), term()) -> acquired() | declined().
fetch(_, _) -> erlang:nif_error(not_loaded).


-spec acquire(cache(), term(), timeout() | none, refresh_after(), #write{}, IsFirst :: boolean()) ->
          acquired().
acquire(_, _, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec acquire_reload(cache(), term(), timeout(), refresh_after(), #write{}, pid()) ->
          {load, ticket()} | error.
acquire_reload(_, _, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec join(cache(), ticket()) -> boolean().
join(_, _) -> erlang:nif_error(not_loaded).


-spec commit(cache(), term(), term(), #write{}, ticket(), Micros :: count()) ->
          Sharing | {Sharing, Overtaken :: [ticket()]}
              when Sharing :: unshared | shared | may_be_stale.
commit(_, _, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec release(cache(), ticket(), Micros :: count(), absent | unused | refresh_after()) ->
          unshared | shared.
release(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec abandon_reload(cache(), ticket(), pid(), refresh_after()) -> ok.
abandon_reload(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec clear(cache(), roost_operation:spared()) -> ok.
clear(_, _) -> erlang:nif_error(not_loaded).


-spec expire_within(cache(), count()) -> ok.
expire_within(_, _) -> erlang:nif_error(not_loaded).


-spec purge(cache()) -> count().
purge(_) -> erlang:nif_error(not_loaded).


-spec delete_tag(cache(), term(), roost_operation:spared()) -> ok.
delete_tag(_, _, _) -> erlang:nif_error(not_loaded).


-spec resize(cache(), Entries :: roost:bound() | keep, Bytes :: roost:bound() | keep) -> ok.
resize(_, _, _) -> erlang:nif_error(not_loaded).


-spec hiding(cache(), hide | reveal | discard) -> ok.
hiding(_, _) -> erlang:nif_error(not_loaded).


-spec list_one(cache(), roost:key()) -> [tuple()].
list_one(_, _) -> erlang:nif_error(not_loaded).


-spec list(cache(), Cursor :: count(), keys | pairs | full) -> {[term()], count() | done}.
list(_, _, _) -> erlang:nif_error(not_loaded).


-spec loading(cache()) -> [term()].
loading(_) -> erlang:nif_error(not_loaded).


-spec size(cache()) -> count().
size(_) -> erlang:nif_error(not_loaded).


-spec stats(cache()) -> roost:stats().
stats(_) -> erlang:nif_error(not_loaded).


-spec forecast(cache()) -> {ok, [{float(), float()}]} | {error, not_enough_data | unsupported}.
forecast(_) -> erlang:nif_error(not_loaded).


-spec top(cache(), count()) -> [roost:ranked()].
top(_, _) -> erlang:nif_error(not_loaded).


-spec sweep() -> Visited :: [atom()].
sweep() -> erlang:nif_error(not_loaded).


-spec deliver_notices(cache_id(), pid() | undefined, Weight :: count(), Messages :: count()) ->
          {Weights :: [count()], HasMore :: boolean()}.
deliver_notices(_, _, _, _) -> erlang:nif_error(not_loaded).


-spec changed_caches() -> [cache_id()].
changed_caches() -> erlang:nif_error(not_loaded).


-spec zero_copy_caches([cache_id()]) ->
          [{cache_id(), IsUsed :: boolean(), HotBytes :: count(), Batches :: [integer()]}].
zero_copy_caches(_) -> erlang:nif_error(not_loaded).


-spec withdraw_batches() -> ok.
withdraw_batches() -> erlang:nif_error(not_loaded).


-spec review_reads(cache_id(), Room :: count(), IsAging :: boolean()) ->
          {Candidates :: reference(), count(), [{integer(), Useful :: count()}], TooLarge} | stopped
              when TooLarge :: [atom() | cache_id()].
review_reads(_, _, _) -> erlang:nif_error(not_loaded).


-spec take_batch(reference()) -> {integer(), count(), tuple()} | done.
take_batch(_) -> erlang:nif_error(not_loaded).


-spec open_batch(reference()) -> ok.
open_batch(_) -> erlang:nif_error(not_loaded).


-spec withdraw_batch(integer()) -> ok.
withdraw_batch(_) -> erlang:nif_error(not_loaded).


-spec refit(cache_id()) ->
          {Refitted :: count(), [{family(), Latest :: term(), Samples :: [term()]}]} | stopped.
refit(_) -> erlang:nif_error(not_loaded).


-spec compact(cache_id()) -> ok.
compact(_) -> erlang:nif_error(not_loaded).


-spec misfit_caches() -> [cache_id()].
misfit_caches() -> erlang:nif_error(not_loaded).


-spec add_template(family(), Template :: term(), Samples :: [term()]) -> boolean().
add_template(_, _, _) -> erlang:nif_error(not_loaded).


-spec unbuilt_templates() -> [{Number :: count(), Template :: term()}].
unbuilt_templates() -> erlang:nif_error(not_loaded).


-spec set_builder(Number :: count(), module()) -> ok.
set_builder(_, _) -> erlang:nif_error(not_loaded).


-spec map_keys(map()) -> [term()].
map_keys(_) -> erlang:nif_error(not_loaded).


-spec build_value(special()) -> term().
build_value(_) -> erlang:nif_error(not_loaded).


-spec open_fill(cache()) -> fill().
open_fill(_) -> erlang:nif_error(not_loaded).


-spec close_fill(cache(), fill()) -> ok | interrupted.
close_fill(_, _) -> erlang:nif_error(not_loaded).


-spec put_filled(cache(), term(), term(), #write{}, fill()) -> ok | {error, exists | too_large}.
put_filled(_, _, _, _, _) -> erlang:nif_error(not_loaded).


-spec remove_unfilled(cache(), term(), fill()) -> ok.
remove_unfilled(_, _, _) -> erlang:nif_error(not_loaded).


-spec tagged(cache(), Tag :: term()) -> [term()].
tagged(_, _) -> erlang:nif_error(not_loaded).


-spec seal(cache()) -> ok.
seal(_) -> erlang:nif_error(not_loaded).


-spec trap_writes(cache(), binary()) -> ok.
trap_writes(_, _) -> erlang:nif_error(not_loaded).


-spec write_note(file(), binary()) -> ok | failure().
write_note(_, _) -> erlang:nif_error(not_loaded).


-spec lock_file(binary()) -> {ok, file(), Note :: binary()} | {error, locked} | failure().
lock_file(_) -> erlang:nif_error(not_loaded).


-spec enqueue(cache(), term(), Tag :: count()) ->
          Joined | {clustered, Joined} | held | {error, too_large}
              when Joined :: {place(), pid() | first}.
enqueue(_, _, _) -> erlang:nif_error(not_loaded).


-spec look_ahead(place()) -> pid() | first.
look_ahead(_) -> erlang:nif_error(not_loaded).


-spec dequeue(place()) -> ok.
dequeue(_) -> erlang:nif_error(not_loaded).


-spec find_in_queue(cache(), term(), Tag :: count()) -> {pid(), IsFirst :: boolean()} | none.
find_in_queue(_, _, _) -> erlang:nif_error(not_loaded).


-spec queued() -> count().
queued() -> erlang:nif_error(not_loaded).


-spec old_tags(cache(), ticket()) -> [term()].
old_tags(_, _) -> erlang:nif_error(not_loaded).


-spec skip_clock(cache(), count()) -> ok.
skip_clock(_, _) -> erlang:nif_error(not_loaded).


-spec create_snapshot(binary(), Prefix :: binary()) -> {ok, file()} | failure().
create_snapshot(_, _) -> erlang:nif_error(not_loaded).


-spec write_frame(file(), binary()) -> ok | failure().
write_frame(_, _) -> erlang:nif_error(not_loaded).


-spec finish_snapshot(file()) -> ok | failure().
finish_snapshot(_) -> erlang:nif_error(not_loaded).


-spec open_snapshot(binary()) -> {ok, file()} | failure().
open_snapshot(_) -> erlang:nif_error(not_loaded).


-spec read_frame(file()) -> {ok, binary()} | done | failure().
read_frame(_) -> erlang:nif_error(not_loaded).


-spec close_snapshot(file()) -> ok.
close_snapshot(_) -> erlang:nif_error(not_loaded).


%% For tests: stops the cache's clock, and moves it forward.
-spec advance_clock(cache(), count()) -> ok.
advance_clock(_, _) -> erlang:nif_error(not_loaded).


%% For tests.
-spec leases(cache()) -> count().
leases(_) -> erlang:nif_error(not_loaded).


%% For tests: panics while holding a shard's lock.
-spec panic(cache()) -> term().
panic(_) -> erlang:nif_error(not_loaded).


%% For benchmarks.
-spec noop(term(), term(), Term) -> Term.
noop(_, _, _) -> erlang:nif_error(not_loaded).
