%% The protocol keeps its promises in the simulator, and the simulator notices when it does not.
%%
%% SIM_SCHEDULES sets how many schedules are played, and SIM_SEED the first.
-module(roost_protocol_tests).

-include_lib("eunit/include/eunit.hrl").


promises_test_() ->
    First = list_to_integer(os:getenv("SIM_SEED", "1")),
    Count = list_to_integer(os:getenv("SIM_SCHEDULES", "1000")),
    {timeout, 120 + Count div 10, ?_assertEqual(ok, roost_sim:check(First, First + Count - 1))}.


%% These meet a freeze, a hand-off and a join or an end at once, as few schedules do.
rare_schedules_test_() ->
    [ ?_assertEqual(ok, roost_sim:check(Seed, Seed)) || Seed <- [1797, 6376, 6630, 11713, 15120] ].


%% One push to each peer, and an acknowledgement of one from each.
a_write_costs_two_messages_for_each_peer_test() ->
    ?assertMatch(#{write := #{messages := 18}}, roost_sim_traffic:measure(10)).


faults_test_() ->
    Copies = #{mode => invalidate},
    Moves = #{mode => partition},
    [ {Title, {timeout, 120, ?_assert(roost_sim:breaks(Setting, Tamper))}}
      || {Setting, Faults} <- [{Copies, invalidate_faults()}, {Moves, partition_faults()}],
         {Title, Tamper} <- Faults ].


invalidate_faults() ->
    KeepOpen = fun(#{to := {Seq, _IsClosed}} = Part) -> Part#{to := {Seq, false}} end,
    [{"a lost writer is no gap", without([hide, expire_within])},
     {"what was loaded just after a gap stays", without([{expire_within, 5000}])},
     {"a sync lets max_stale pass", in_messages(fun(Push) -> maps:remove(drop_stale, Push) end)},
     {"nothing is passed on", in_delta(fun({{Id, _Kind}, _Part}, From) -> Id =:= From end)},
     {"an omission is not told", in_parts(fun(Part) -> maps:remove(omitted, Part) end)},
     {"a log is never closed", in_parts(KeepOpen)},
     {"a copy ignores later invalidations", fun store_all/2}].


partition_faults() ->
    IsShared = fun({{_Id, Kind}, _Part}, _From) -> Kind =:= shared end,
    [{"private logs are not sent", in_delta(IsShared)},
     {"a key is used before it has arrived", fun settle_nothing/2},
     {"a tainted stray is kept", without([drop])}].


a_failure_is_shrunk_test_() ->
    {timeout, 60, fun a_failure_is_shrunk/0}.


a_failure_is_shrunk() ->
    #{setting := #{seed := _}, actions := Actions} = roost_sim:check(1, 1000, fun settle_nothing/2),
    ?assert(length(Actions) < 35).


without(Kinds) ->
    fun(_From, Effect) ->
            Names = [Effect | [ element(1, Effect) || is_tuple(Effect) ]],
            [ Effect || Names -- Kinds =:= Names ]
    end.


in_messages(Change) ->
    from_messages(fun(Message, _From) -> Change(Message) end).


from_messages(Change) ->
    fun(From, {send, To, Message}) -> [{send, To, Change(Message, From)}];
       (_From, Other) -> [Other]
    end.


in_delta(IsKept) ->
    change_delta(fun(Delta, From) -> [ Part || Part <- Delta, IsKept(Part, From) ] end).


in_parts(Change) ->
    change_delta(fun(Delta, _From) -> [ {Name, Change(Part)} || {Name, Part} <- Delta ] end).


change_delta(Change) ->
    from_messages(fun(#{delta := Delta} = Push, From) -> Push#{delta := Change(Delta, From)};
                     (Other, _From) -> Other
                  end).


store_all(_From, {store, Push, _Missed}) -> [{store, Push, []}];
store_all(_From, Other) -> [Other].


settle_nothing(_From, {view, #{is_moving := true} = View}) -> [{view, View#{in_transit := []}}];
settle_nothing(_From, Other) -> [Other].
