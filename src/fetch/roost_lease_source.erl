%% @private
%% Where a fetch gets its leases. A lease is the right to load a key. roost_leases has those of this
%% node, and roost_partition_fetch asks each key's owner.
-module(roost_lease_source).

-export_type([attempt/0, answers/0, part/0]).

-include("../base/roost_internal.hrl").

%% Only a first attempt counts as a hit or a miss, and raises if there is no such cache.
-type attempt() :: first | again | reload.
-type answers() :: [{roost:key(), roost_nif:acquired() | retry | stopped | not_due}].
%% How the load of one leased key has ended.
-type part() :: {roost_nif:ticket(),
                 roost:key(),
                 roost_loader:outcome() | {pass_on, roost:value()} | retry}.


%% Reads each key, or leases it, or names the load to wait for.
-callback acquire([roost:key()], attempt(), #request{}) -> {answers(), #request{}}.

%% Leases to a worker the keys that are due for a reload, without blocking. A key whose answer is
%% `retry' is left for the worker to acquire.
-callback reserve([roost:key()], Worker :: pid(), #request{}) -> answers().

%% Stores the values, ends the leases, and passes the outcomes to those who wait.
-callback finish([part()], Micros :: non_neg_integer(), load | reload, #request{}) -> ok.

%% Waits for another's load. `take_over' says that it died, and that the caller is to take over.
-callback wait(roost_nif:acquired(), roost_deadline:deadline(), #request{}) ->
              roost_loader:outcome() | retry | take_over.
