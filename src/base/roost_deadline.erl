%% @private
%% Moments on the monotonic clock, in milliseconds.
-module(roost_deadline).

-export([in/1, time_left/1]).

-export_type([deadline/0]).

-type deadline() :: integer() | infinity.


-spec in(timeout()) -> deadline().
in(infinity) -> infinity;
in(Timeout) -> erlang:monotonic_time(millisecond) + Timeout.


-spec time_left(deadline()) -> timeout().
time_left(infinity) -> infinity;
time_left(Deadline) -> max(0, Deadline - erlang:monotonic_time(millisecond)).
