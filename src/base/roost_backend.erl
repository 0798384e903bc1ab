%% @private
%% What makes the operations of one kind of cache: roost_local, roost_invalidate, roost_partition,
%% roost_client or roost_disabled. roost_dispatch picks one.
-module(roost_backend).


%% Gives what the function of `roost' with the operation's name does.
-callback call(roost_nif:cache() | View :: tuple(), roost_operation:operation()) -> term().
