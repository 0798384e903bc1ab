%% Features that meet: tags, turns, `defer', restores and notices, with another process acting
%% inside the function of an update or a fill. Two calls that overlap must end as roost_cache_model
%% says that they would in one order or the other. A fill leaves out what the other call changed.
-module(roost_mixed_model_tests).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").
-include_lib("eunit/include/eunit.hrl").

-define(MAX_BYTES, 200000).

%% An update that has lost this many races has the key's turn.
-define(RACES, 3).

%% One way in which the calls so far may have happened. Inside `defer', it lists their removals,
%% and has a second model for the puts that are held back.
-record(history, {model, removals = outside, held, overtaken = []}).


calls_that_meet_follow_the_model_test_() ->
    {setup,
     fun save_snapshots/0,
     fun(Folder) -> file:del_dir_r(Folder) end,
     fun(Folder) -> roost_test_support:property(mixed, 400, follows_the_model(Folder)) end}.


snapshots() ->
    [[{1, saved, #{tags => [red]}}, {2, too_large, #{}}],
     [{1, too_large, #{tags => [green]}}, {2, saved, #{}}]].


save_snapshots() ->
    {ok, _} = application:ensure_all_started(roost),
    Folder = filename:join(os:getenv("TMPDIR", "/tmp"), "roost-model-" ++ os:getpid()),
    ok = filelib:ensure_path(Folder),
    lists:foreach(fun(Entries) -> save(Entries, Folder) end, snapshots()),
    Folder.


save(Entries, Folder) ->
    Cache = roost:new(),
    [ ok = roost:put(Cache, Key, real(Value), Options) || {Key, Value, Options} <- Entries ],
    {ok, _} = roost:save(Cache, path(Entries, Folder)).


real(too_large) -> binary:copy(<<0>>, ?MAX_BYTES);
real(Value) -> Value.


path(Entries, Folder) ->
    filename:join(Folder, integer_to_list(erlang:phash2(Entries))).


follows_the_model(Folder) ->
    ?FORALL({Policy, Steps},
            {elements([adaptive, lru]), resize(12, list(step()))},
            agrees(Policy, Steps, Folder)).


step() ->
    Inside = resize(5, list(oneof([?LET(Call, call(), lasting(Call)), {elsewhere, by_another()}]))),
    frequency([{2, call()}, {1, {defer, Inside, by_another(), elements([ok, {error, rollback}])}}]).


by_another() ->
    oneof([blind_write(), {oneof([fetch, put_new]), key(), value(), options()}]).


call() ->
    frequency([{3, blind_write()},
               {1, {take, key()}},
               {1, {fetch, key(), value(), options()}},
               {3, {fill, pairs(), options(), elements([none, red]), blind_write()}},
               {1, {advance, integer(1, 10)}},
               {5, {overlapped, elements([0, ?RACES]), change(), blind_write()}}]).


%% The writes that wait for no turn.
blind_write() ->
    frequency([{3, {put, key(), value(), options()}},
               {3, {delete_tag, tag()}},
               {1, {delete, key()}},
               {1, {expire, key(), elements([0, 5, infinity])}},
               {1, {restore, elements(snapshots())}},
               {1, {clear}}]).


change() ->
    Decision = oneof([keep, delete, {put, value(), options()}]),
    oneof([{update, key(), value(), options()}, {compute, key(), Decision, Decision}]).


pairs() ->
    ?LET(Keys, elements([[], [1], [2], [1, 2]]), [ {Key, value()} || Key <- Keys ]).


key() -> integer(1, 2).


%% An update tells values apart by their content, so each is different.
value() -> ?LAZY(erlang:unique_integer([positive])).


tag() -> elements([red, green]).


options() ->
    elements([#{}, #{ttl => 8}, #{tags => [red]}, #{tags => [green]}, #{tags => [red, green]}]).


%% A held put's lifetime also runs on the VM's clock, which a test can't stop.
lasting({put, Key, Value, Options}) -> {put, Key, Value, maps:remove(ttl, Options)};
lasting({expire, Key, 5}) -> {expire, Key, infinity};
lasting({overlapped, Races, {compute, Key, OnMiss, OnHit}, Other}) ->
    {overlapped, Races, {compute, Key, lasting(OnMiss), lasting(OnHit)}, Other};
lasting({put, Value, Options}) -> {put, Value, maps:remove(ttl, Options)};
lasting(Call) -> Call.


agrees(Policy, Steps, Folder) ->
    Options = cache_options(Policy),
    Cache = roost_test_support:frozen_cache(Options#{max_bytes => ?MAX_BYTES, notify => self()}),
    Start = [#history{model = roost_cache_model:new(Options)}],
    Follow = fun(Step, Histories) -> follow(Step, Histories, {Cache, Folder}) end,
    Left = lists:foldl(Follow, Start, Steps),
    Noticed = lists:sort(all_notices(Cache)),
    Written = [ lists:sort(roost_cache_model:written(Model)) || #history{model = Model} <- Left ],
    lists:member(Noticed, Written).


cache_options(Policy) ->
    #{policy => Policy, max_entries => 100, ttl => infinity, idle_ttl => infinity}.


%% Makes the step, and keeps the histories that agree with its result and with the entries.
follow({defer, Calls, Other, Ending}, Histories, {Cache, _Folder} = Real) ->
    Held = roost_cache_model:new(cache_options(lru)),
    Inside = [ History#history{removals = [], held = Held} || History <- Histories ],
    Follow = fun(Call, Before) -> follow(Call, Before, Real) end,
    Transaction = fun() ->
                          Made = lists:foldl(Follow, Inside, Calls ++ [{elsewhere, Other}]),
                          put(histories, Made),
                          Ending
                  end,
    Ending = roost:defer(Transaction),
    matching(Cache, [ end_defer(Ending, History) || History <- erase(histories) ]);
follow({elsewhere, Call}, Histories, {Cache, _Folder} = Real) ->
    elsewhere(Call, Real),
    matching(Cache, [ by_other(Call, History) || History <- Histories ]);
follow(Call, Histories, {Cache, _Folder} = Real) ->
    Result = perform(Call, Real),
    Outcomes = lists:append([ predict(Call, History) || History <- Histories ]),
    matching(Cache, [ History || {Predicted, History} <- Outcomes, Predicted =:= Result ]).


matching(Cache, Histories) ->
    Entries = entries(roost_walk:next(roost_walk:start(Cache, full))),
    lists:usort([ History || History <- Histories, predicted_entries(History) =:= Entries ]).


entries(done) ->
    #{};
entries({Batch, Cursor}) ->
    Some = [ {Key, {{Value, Ttl}, Tags}} || {Key, Value, Ttl, Tags, _, _, _, _} <- Batch ],
    maps:merge(maps:from_list(Some), entries(roost_walk:next(Cursor))).


predicted_entries(#history{model = Model}) ->
    Tags = roost_cache_model:tags(Model),
    maps:map(fun(Key, Entry) -> {Entry, map_get(Key, Tags)} end, roost_cache_model:entries(Model)).


predict({overlapped, Races, Change, Other}, History) ->
    case {is_held(element(2, Change), History), Races, Change} of
        {false, _, _} -> overlap(Races, Change, Other, History);
        {true, 0, _} -> [by_caller(Change, by_other(Other, History))];
        {true, _, {compute, Key, _OnMiss, _OnHit}} ->
            [by_caller({compute, Key, delete, delete}, by_other(rival(Change, 1), History))];
        {true, _, _Update} -> [by_caller(Change, by_other(rival(Change, 1), History))]
    end;
predict({fetch, _Key, Value, _Options}, #history{removals = Removals} = History)
  when Removals =/= outside ->
    [{{ok, Value}, History}];
predict({fill, _Pairs, _Options, _Replaced, Other}, #history{removals = Removals} = History)
  when Removals =/= outside ->
    [{{ok, 0}, by_other(Other, History)}];
predict({fill, Pairs, Given, Replaced, Other}, #history{model = Before} = History) ->
    Options = with_tag(Replaced, Given),
    Changed = changed_keys(Other, Before),
    IsTagDeleted = lists:member(Other, [ {delete_tag, Tag} || Tag <- maps:get(tags, Options, []) ]),
    Puts = [ {put, Key, Value, Options#{kind => loaded}}
             || {Key, Value} <- Pairs, not IsTagDeleted, not lists:member(Key, Changed) ],
    LeftOut = (tagged(Replaced, Before) -- proplists:get_keys(Pairs)) -- Changed,
    Calls = [Other | Puts] ++ [ {sparing, [], {delete, Key}} || Key <- LeftOut ],
    Result = case Other of
                 {clear} -> {error, interrupted};
                 _ -> {ok, length(Puts)}
             end,
    [{Result, lists:foldl(fun by_other/2, History, Calls)}];
predict(Call, History) ->
    [by_caller(Call, History)].


overlap(Races, Change, Other, History) ->
    Rivals = [ rival(Change, Run) || Run <- lists:seq(1, Races) ],
    Raced = lists:foldl(fun by_other/2, History, Rivals),
    {Result, ChangedFirst} = by_caller(Change, Raced),
    [{Result, by_other(Other, ChangedFirst)}, by_caller(Change, by_other(Other, Raced))].


with_tag(none, Options) -> Options;
with_tag(Tag, Options) -> Options#{tags => [Tag | maps:get(tags, Options, []) -- [Tag]]}.


tagged(Tag, Model) ->
    [ Key || {Key, Tags} <- maps:to_list(roost_cache_model:tags(Model)), lists:member(Tag, Tags) ].


changed_keys({put, Key, _Value, _Options}, _Model) ->
    [Key];
changed_keys({delete, Key}, _Model) ->
    [Key];
changed_keys({delete_tag, Tag}, Model) ->
    tagged(Tag, Model);
changed_keys({expire, Key, Ttl}, Model) ->
    [ Key || #{Key := {_Value, Left}} <- [roost_cache_model:entries(Model)], Ttl < Left ];
changed_keys({restore, Entries}, _Model) ->
    [ Key || {Key, Value, _Options} <- Entries, Value =/= too_large ];
changed_keys({clear}, _Model) ->
    [1, 2].


%% A write that makes an update lose a race.
rival(Change, Run) ->
    {put, element(2, Change), {rival, Run, Change}, #{tags => [red]}}.


by_other(Call, #history{removals = outside} = History) ->
    element(2, on(#history.model, Call, History));
by_other(Call, #history{held = Held, overtaken = Overtaken} = History) ->
    Later = History#history{overtaken = overtakes(Call, Held) ++ Overtaken},
    element(2, on(#history.model, Call, Later)).


overtakes({put, _Key, _Value, #{kind := loaded}}, _Held) -> [];
overtakes({sparing, _Kinds, _Removal}, _Held) -> [];
overtakes({expire, Key, Ttl}, _Held) -> [ Key || Ttl =:= 0 ];
overtakes(Call, _Held) when element(1, Call) =:= fetch; element(1, Call) =:= put_new -> [];
overtakes(Call, Held) -> changed_keys(Call, Held).


by_caller(Call, #history{removals = outside} = History) ->
    on(#history.model, Call, History);
by_caller({put, _Key, _Value, _Options} = Put, History) ->
    on(#history.held, Put, History);
by_caller({restore, _Entries} = Call, History) ->
    {element(1, on(#history.model, Call, History)), by_other(Call, History)};
by_caller({advance, _Millis} = Call, History) ->
    on(#history.model, Call, History);
by_caller(Call, History) when Call =:= {clear}; element(1, Call) =:= delete_tag ->
    {ok, Unheld} = on(#history.held, Call, History),
    {ok, repeating([atomic], Call, by_other(Call, Unheld))};
by_caller(Call, History) ->
    Key = element(2, Call),
    IsHeld = is_held(Key, History),
    {Result, Next} = on(if IsHeld -> #history.held; true -> #history.model end, Call, History),
    case is_removal(Call, Result) of
        false -> {Result, Next};
        true when element(1, Call) =:= take, not IsHeld ->
            {Result, repeating([put, atomic], {delete, Key}, Next)};
        true -> {Result, repeating([atomic], {delete, Key}, by_other({delete, Key}, Next))}
    end.


on(Field, Call, History) ->
    Earlier = element(Field, History),
    {Result, Next} = roost_cache_model:call(Call, [], Earlier),
    Written = roost_cache_model:written(Next) -- roost_cache_model:written(Earlier),
    %% A key that is put again has a new place in the order of calls.
    Again = [ Key || {Key, _Value} <- Written ] ++ [ Key || {expire, Key, _Ttl} <- [Call] ],
    Renewed = [ Key || Field =:= #history.held, Key <- Again ],
    Overtaken = [ Key || Key <- History#history.overtaken, not lists:member(Key, Renewed) ],
    {Result, setelement(Field, History#history{overtaken = Overtaken}, Next)}.


is_held(Key, #history{removals = Removals, held = Held}) ->
    Removals =/= outside andalso is_map_key(Key, roost_cache_model:entries(Held)).


repeating(Spared, Removal, #history{removals = Removals} = History) ->
    History#history{removals = [{sparing, Spared, Removal} | Removals]}.


is_removal({Removal, _Key}, _Result) -> Removal =:= delete orelse Removal =:= take;
is_removal({expire, _Key, Ttl}, _Result) -> Ttl =:= 0;
is_removal({compute, _Key, OnMiss, _OnHit}, error) -> OnMiss =:= delete;
is_removal({compute, _Key, _OnMiss, OnHit}, {ok, _Found}) -> OnHit =:= delete;
is_removal(_Call, _Result) -> false.


end_defer(Ending, #history{removals = Removals, held = Held, overtaken = Overtaken} = History) ->
    Puts = roost_cache_model:puts(Held),
    Last = case Ending of
               ok -> [ Put || Put <- Puts, not lists:member(element(2, Put), Overtaken) ];
               _Failed -> [ {sparing, [put, atomic], {delete, Key}} || {put, Key, _, _} <- Puts ]
           end,
    lists:foldl(fun by_other/2, #history{model = History#history.model}, Removals ++ Last).


perform({overlapped, Races, Change, Other}, {Cache, _Folder} = Real) ->
    Runs = counters:new(1, []),
    Intrude = fun() -> intrude(next_run(Runs), Races, Change, Other, Real) end,
    change(Cache, Change, Intrude);
perform({fill, Pairs, Options, Replaced, Other}, {Cache, _Folder} = Real) ->
    Read = fun() ->
                   elsewhere(Other, Real),
                   {ok, Pairs}
           end,
    roost:fill(Cache, Read, maps:to_list(Options) ++ [ {replace, Replaced} || Replaced =/= none ]);
perform({restore, Entries}, {Cache, Folder}) ->
    roost:restore(Cache, path(Entries, Folder));
perform({advance, Millis}, {Cache, _Folder}) ->
    roost_nif:advance_clock(Cache, Millis);
perform({fetch, Key, Value, Options}, {Cache, _Folder}) ->
    roost:fetch(Cache, Key, fun() -> {ok, Value} end, Options);
perform(Call, {Cache, _Folder}) ->
    [Function | Args] = tuple_to_list(Call),
    apply(roost, Function, [Cache | Args]).


next_run(Runs) ->
    counters:add(Runs, 1, 1),
    counters:get(Runs, 1).


intrude(Run, Races, Change, _Other, Real) when Run =< Races ->
    elsewhere(rival(Change, Run), Real),
    losing;
intrude(Run, Races, _Change, Other, Real) when Run =:= Races + 1 ->
    elsewhere(Other, Real),
    deciding;
intrude(_Run, _Races, _Change, _Other, _Real) ->
    deciding.


change(Cache, {update, Key, Mark, Options}, Intrude) ->
    Update = fun(Old) ->
                     Intrude(),
                     {Mark, Old}
             end,
    roost:update(Cache, Key, none, Update, Options);
change(Cache, {compute, Key, OnMiss, OnHit}, Intrude) ->
    roost:compute(Cache, Key, fun(Found) -> decide(Intrude(), Found, OnMiss, OnHit) end).


decide(losing, _Found, _OnMiss, _OnHit) -> delete;
decide(deciding, error, OnMiss, _OnHit) -> OnMiss;
decide(deciding, {ok, _Value}, _OnMiss, OnHit) -> OnHit.


elsewhere(Call, Real) ->
    {Pid, Monitor} = spawn_monitor(fun() -> perform(Call, Real) end),
    receive
        {'DOWN', Monitor, process, Pid, Reason} -> ?assertEqual(normal, Reason)
    end.


%% Every value leaves, and then one more, whose notice is the last.
all_notices(Cache) ->
    ok = roost:clear(Cache),
    ok = roost:put(Cache, last, last),
    ok = roost:delete(Cache, last),
    notices_until_last(Cache) -- [{last, last}].


notices_until_last(Cache) ->
    receive
        {roost, Cache, Notices} ->
            Pairs = [ {Key, Value} || {_Cause, Key, Value} <- Notices ],
            case lists:member({last, last}, Pairs) of
                true -> Pairs;
                false -> Pairs ++ notices_until_last(Cache)
            end
    end.
