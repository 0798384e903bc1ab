%% @private
%% Logs the failures of background loads, at a limited rate. A failure's reason and stacktrace may
%% hold keys and values, so only their shape is shown.
-module(roost_load_log).

-export([new/0, crash/3, write/4]).
-export_type([log/0, kind/0]).

-include_lib("kernel/include/logger.hrl").

-type kind() :: reload | detached | call.
-type topic() :: {roost_nif:cache_id() | stopped, kind(), Failure :: term()}.
%% When each kind of failure was last logged, and how many were suppressed since.
-opaque log() :: #{topic() => {integer(), non_neg_integer()}}.

-define(QUIET_MILLIS, 10000).
-define(MOST_TOPICS,  1000).


-spec new() -> log().
new() -> #{}.


-spec crash(error | exit | throw, term(), erlang:stacktrace()) -> unicode:chardata().
crash(Class, Reason, Stacktrace) ->
    Frames = [ ["\n    ", roost_shape:frame(Frame)]
               || Frame <- Stacktrace, element(1, Frame) =/= roost_error ],
    ["crashed with ", atom_to_list(Class), " ", roost_error:explain(Reason, Stacktrace), Frames].


-spec write(topic(), roost_nif:cache(), unicode:chardata(), log()) -> log().
write({_Id, Kind, _Failure} = Topic, Cache, What, Log) ->
    Now = erlang:monotonic_time(millisecond),
    case maps:get(Topic, Log, {Now - ?QUIET_MILLIS, 0}) of
        {Last, Unlogged} when Now - Last < ?QUIET_MILLIS ->
            Log#{Topic => {Last, Unlogged + 1}};
        {_Last, Unlogged} ->
            Parts = [roost_log:name(Cache), noun(Kind), unlogged(Unlogged), What],
            ?LOG(level(Kind), "Roost cache ~ts: a ~ts~ts ~ts", Parts),
            maps:put(Topic, {Now, 0}, with_room(Log))
    end.


level(call) -> warning;
level(_Load) -> error.


noun(call) -> "call";
noun(reload) -> "reload";
noun(detached) -> "detached load".


unlogged(0) -> "";
unlogged(Count) -> io_lib:format(" (after ~w more like it that were not logged)", [Count]).


with_room(Log) when map_size(Log) < ?MOST_TOPICS -> Log;
with_room(_Full) -> #{}.
