%% @private
%% The behaviour of a backend, which carries out the operations of one kind of cache: roost_local,
%% roost_invalidate, roost_partition, roost_client or roost_disabled. roost_dispatch picks one.
-module(roost_backend).


%% Gives the result that the function of the same name in `roost' gives.
-callback call(roost_nif:cache() | View :: tuple(), roost_operation:operation()) -> term().
