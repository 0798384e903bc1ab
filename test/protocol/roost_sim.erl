%% Draws a schedule from a seed, plays it in roost_sim_world, and shrinks it if it breaks a promise.
%%
%% An action names members and keys by numbers, which are taken modulo how many there are. So any
%% part of a schedule is a schedule.
-module(roost_sim).

-export([check/2, check/3, play/3, schedule/1, breaks/2]).

-include("roost_sim.hrl").

-import(roost_sim_world, [settle/1, advance/2, take_step/1]).

-define(ACTIONS, 70).
-define(KEYS,    8).

%% The time for which a lost writer is in suspicion, and the longest spread after that.
-define(STATED_TIME, 30000).
-define(MAX_STALE,   8000).


check(First, Last) ->
    check(First, Last, fun(_From, Effect) -> [Effect] end).


%% Gives `ok', or the first seed that breaks a promise with the least of its schedule that does.
check(Seed, Last, _Tamper) when Seed > Last ->
    ok;
check(Seed, Last, Tamper) ->
    {Setting, Actions} = schedule(Seed),
    case play(Setting, Actions, Tamper) of
        ok ->
            check(Seed + 1, Last, Tamper);
        {broken, _Why} ->
            Least = shrink([], Actions, fun(Fewer) -> play(Setting, Fewer, Tamper) =/= ok end),
            #{setting => Setting, actions => Least, broken => play(Setting, Least, Tamper)}
    end.


%% Whether one of the first thousand schedules with these settings breaks a promise.
breaks(Wanted, Tamper) ->
    Breaks = fun(Seed) ->
                     {Setting, Actions} = schedule(Seed),
                     maps:merge(Setting, Wanted) =:= Setting andalso
                     play(Setting, Actions, Tamper) =/= ok
             end,
    lists:any(Breaks, lists:seq(1, 1000)).


shrink(Kept, [], _Fails) ->
    Kept;
shrink(Kept, [Action | Rest], Fails) ->
    case Fails(Kept ++ Rest) of
        true -> shrink(Kept, Rest, Fails);
        false -> shrink(Kept ++ [Action], Rest, Fails)
    end.


schedule(Seed) ->
    rand:seed(exsss, Seed),
    Mode = one_of([invalidate, partition]),
    Setting = #{
                seed => Seed,
                mode => Mode,
                handoff => one_of([all, all | [ Few || Mode =:= invalidate, Few <- [none, some] ]]),
                max_stale => one_of([0, ?MAX_STALE]),
                nodes => 2 + rand:uniform(5),
                faults => one_of([none, freezes, crashes, splits, splits])
               },
    Kinds = kinds(Setting),
    Draw = fun(_) -> {one_of(Kinds), rand:uniform(100), rand:uniform(100)} end,
    {Setting, lists:map(Draw, lists:seq(1, ?ACTIONS))}.


one_of(List) -> lists:nth(rand:uniform(length(List)), List).


kinds(#{mode := Mode, faults := Faults}) ->
    Calls = case {Mode, Faults} of
                {invalidate, _} -> [{fetch, 6}, {warm, 3}, {change, 6}, {burst, 1}, {sync, 2}];
                {partition, splits} -> [{fetch, 6}, {warm, 3}, {change, 6}];
                {partition, _} -> [{warm, 2}, {change, 2}, {count, 10}, {sign_out, 2}]
            end,
    Troubles = case Faults of
                   none -> [];
                   freezes -> [{pause, 3}, {thaw, 1}];
                   crashes -> [{kill, 1}, {crash, 1}, {freeze, 1}, {thaw, 1}];
                   splits -> [{cut, 2}, {isolate, 1}, {heal, 2}, {freeze, 1}, {thaw, 1}, {drain, 1}]
               end,
    Common = [{run, 10}, {quiet, 1}, {wait, 1}, {join, 2}, {stop, 2}, {restart, 1}],
    [ Kind || {Kind, Weight} <- Calls ++ Troubles ++ Common, _ <- lists:seq(1, Weight) ].


play(#{seed := Seed} = Setting, Actions, Tamper) ->
    try
        Formed = formed(maps:remove(seed, Setting), Tamper),
        World = Formed#world{random = rand:seed_s(exsss, Seed)},
        Played = lists:foldl(fun(Action, Acc) -> act(Action, Acc) end, World, Actions),
        Quiet = roost_sim_promises:once_quiet(pass(3000, mend(Played))),
        roost_sim_promises:in_the_end(pass(?MAX_STALE, pass(?STATED_TIME, Quiet))),
        ok
    catch
        throw:{broken, _Why} = Broken -> Broken
    end.


%% The first members of a setting are started once, which would take half of each schedule's time.
formed(#{nodes := Count} = Setting, Tamper) ->
    case get({Setting, Tamper}) of
        undefined ->
            Start = fun(_, World) -> note_started(settle(join(World))) end,
            put({Setting, Tamper}, lists:foldl(Start, world(Setting, Tamper), lists:seq(1, Count))),
            formed(Setting, Tamper);
        Formed ->
            Formed
    end.


%% Only the logs of a schedule with faults are small enough to overflow.
world(#{mode := Mode, handoff := Handoff, faults := Faults} = Setting, Tamper) ->
    Config = #{
               mode => Mode,
               max_stale => map_get(max_stale, Setting),
               log_bytes => maps:get(Faults, #{splits => 2000}, 1 bsl 24),
               handoff => fun(Start) -> has_handoff(Handoff, Start) end,
               loses_nothing => Mode =:= partition
              },
    roost_sim_world:new(Config, 1, Tamper).


has_handoff(some, Start) -> Start rem 2 =:= 0;
has_handoff(AllOrNone, _Start) -> AllOrNone =:= all.


pass(Millis, World) -> settle(advance(Millis, settle(World))).


mend(World) -> heal(thaw(World)).


thaw(#world{nodes = Nodes} = World) ->
    Thaw = fun(Id, Acc) -> roost_sim_world:freeze(Id, false, Acc) end,
    lists:foldl(Thaw, World, maps:keys(Nodes)).


heal(#world{nodes = Nodes} = World) ->
    Ids = maps:keys(Nodes),
    Cut = [ {A, B} || A <- Ids, B <- Ids, A < B, not roost_sim_world:is_connected(A, B, World) ],
    Healed = lists:foldl(fun({A, B}, Acc) -> roost_sim_world:heal(A, B, Acc) end, World, Cut),
    Healed#world{cuts = #{}}.


join(#world{starts = Starts} = World) -> roost_sim_world:start(Starts, World).


act({Kind, First, Second}, #world{nodes = Nodes} = World) ->
    Serving = [ Id || {Id, Node} <- maps:to_list(Nodes), is_serving(Node) ],
    Id = lists:nth(1 + First rem length(Serving), lists:sort(Serving)),
    IsSpare = length(Serving) > 2,
    Later = act(Kind, Id, Second, IsSpare, advance(1, World)),
    roost_sim_promises:always(note_started(Later)).


is_serving(#node{phase = Phase, is_frozen = IsFrozen}) ->
    Phase =:= running andalso not IsFrozen.


%% A start returns once it has met the nodes that were connected. Only a split has one serve sooner.
note_started(#world{nodes = Nodes} = World) ->
    Started = [ {Id, Node#node{phase = running}}
                || {Id, #node{phase = starting} = Node} <- maps:to_list(Nodes),
                   has_met(Id, Node, World) ],
    World#world{nodes = maps:merge(Nodes, maps:from_list(Started))}.


has_met(Id, #node{view = #{peers := Peers, is_joining := IsJoining}}, World) ->
    Ready = [ Peer || {Peer, Standing} <- maps:to_list(Peers), Standing =/= joining ],
    Unmet = maps:keys(World#world.nodes) -- [Id | Ready],
    not IsJoining andalso (Unmet =:= [] orelse World#world.cuts =/= #{}).


act(run, _Id, Count, _IsSpare, World) ->
    run(Count, World);
act(quiet, _Id, _Number, _IsSpare, World) ->
    settle(World);
act(wait, _Id, Number, _IsSpare, World) ->
    pass(Number * 300, World);
act(join, _Id, _Number, _IsSpare, #world{nodes = Nodes} = World) when map_size(Nodes) < 7 ->
    join(World);
act(stop, Id, _Number, true, World) ->
    roost_sim_world:stop(Id, World);
act(restart, Id, _Number, true, World) ->
    start_again(Id, settle(roost_sim_world:stop(Id, World)));
act(kill, Id, _Number, true, World) ->
    trouble(roost_sim_world:kill(Id, World));
act(crash, Id, _Number, true, World) ->
    start_again(Id, trouble(roost_sim_world:crash(Id, World)));
act(freeze, Id, _Number, true, World) ->
    trouble(roost_sim_world:freeze(Id, true, World#world{has_delayed = true}));
act(pause, Id, _Number, true, World) ->
    roost_sim_world:freeze(Id, true, World#world{has_delayed = true});
act(thaw, _Id, _Number, _IsSpare, World) ->
    thaw(World);
act(cut, Id, Number, _IsSpare, #world{nodes = Nodes} = World) ->
    Others = lists:sort(maps:keys(Nodes)) -- [Id],
    cut(Id, [lists:nth(1 + Number rem length(Others), Others)], World);
act(isolate, Id, _Number, _IsSpare, #world{nodes = Nodes} = World) ->
    cut(Id, maps:keys(Nodes) -- [Id], World);
act(heal, _Id, _Number, _IsSpare, World) ->
    heal(World);
act(drain, Id, Key, true, #world{config = #{mode := invalidate}} = World) ->
    drain(Id, Key rem ?KEYS, World);
act(Call, Id, Number, _IsSpare, World) ->
    call(Call, Id, Number rem ?KEYS, World).


call(fetch, Id, Key, World) -> roost_sim_calls:fetch(Id, Key, World);
call(change, Id, Key, World) -> roost_sim_calls:change(Id, Key, World);
call(count, Id, Key, World) -> roost_sim_calls:count(Id, {count, Key}, World);
call(sign_out, Id, Key, World) -> roost_sim_calls:sign_out(Id, {count, Key}, World);
call(sync, Id, _Key, World) -> roost_sim_calls:sync(Id, World);
call(warm, Id, _Key, World) -> each_key(fetch, Id, World);
call(burst, Id, _Key, World) -> each_key(change, Id, each_key(change, Id, World));
call(_NotPossibleNow, _Id, _Key, World) -> World.


each_key(Call, Id, World) ->
    lists:foldl(fun(Key, Acc) -> call(Call, Id, Key, Acc) end, World, lists:seq(0, ?KEYS - 1)).


run(0, World) ->
    World;
run(Count, World) ->
    case take_step(World) of
        quiet -> World;
        Later -> run(Count - 1, roost_sim_promises:always(Later))
    end.


trouble(World) -> World#world{is_troubled = true}.


start_again({Name, _Start}, #world{nodes = Nodes} = World) ->
    case lists:keymember(Name, 1, maps:keys(Nodes)) of
        true -> World;
        false -> roost_sim_world:start(Name, World)
    end.


cut(Id, Others, World) ->
    trouble(lists:foldl(fun(Other, Acc) -> roost_sim_world:cut(Id, Other, Acc) end, World, Others)).


%% A writer is cut off, writes on after the others have loaded again, and dies.
drain(Id, Key, World) ->
    Known = settle(mend(roost_sim_calls:change(Id, Key, World))),
    Others = maps:keys(Known#world.nodes) -- [Id],
    Cut = pass(2500, cut(Id, Others, Known)),
    Fetch = fun(Other, Acc) -> roost_sim_calls:fetch(Other, Key, Acc) end,
    Loaded = lists:foldl(Fetch, Cut, Others),
    Killed = roost_sim_world:kill(Id, roost_sim_calls:change(Id, Key, Loaded)),
    Killed#world{excused = Known#world.excused}.
