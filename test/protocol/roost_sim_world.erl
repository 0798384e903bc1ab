%% Runs members of roost_protocol with no process and no clock. It stands in for the relay, the
%% stores and the network, and nothing happens in it but one chosen step at a time.
-module(roost_sim_world).

-export([new/3, start/2, kill/2, crash/2, stop/2, cut/3, heal/3, freeze/3]).
-export([rush/1, event/3, post/3, take_step/1, advance/2, settle/1, update/3, node/2]).
-export([is_connected/3, lookup/3, store/4, add_task/3, owner/3, is_in_transit/3]).

-include("roost_sim.hrl").

-define(BATCH, 3).
-define(TRIES, 200).


new(Config, Seed, Tamper) ->
    #world{config = Config, tamper = Tamper, random = rand:seed_s(exsss, Seed)}.


pick(List, #world{random = Random} = World) ->
    {Index, Next} = rand:uniform_s(length(List), Random),
    {lists:nth(Index, List), World#world{random = Next}}.


node(Id, #world{nodes = Nodes}) -> map_get(Id, Nodes).


update(Id, Change, #world{nodes = Nodes} = World) ->
    World#world{nodes = Nodes#{Id := Change(map_get(Id, Nodes))}}.


is_connected({One, _}, {Other, _}, #world{cuts = Cuts}) ->
    not is_map_key({min(One, Other), max(One, Other)}, Cuts).


start(Name, #world{config = Config, starts = Starts, now = Now, nodes = Nodes} = World) ->
    Id = {Name, Starts},
    Own = Config#{
            self => Id,
            name_of => fun({Its, _Start}) -> Its end,
            version => 1,
            handoff => (map_get(handoff, Config))(Starts),
            bounds => #{},
            started => Starts
           },
    Member = roost_protocol:new(Own, maps:get(Name, World#world.legacies, []), Now),
    Node = #node{member = Member, started_at = Now},
    Started = event(Id, tick, World#world{starts = Starts + 1, nodes = Nodes#{Id => Node}}),
    lists:foldl(fun(Other, Acc) -> discover(Id, Other, Acc) end, Started, maps:keys(Nodes)).


discover(One, Other, World) ->
    add_task(One, {up, Other}, add_task(Other, {up, One}, World)).


add_task(Id, Task, World) ->
    update(Id, fun(#node{tasks = Tasks} = Node) -> Node#node{tasks = Tasks ++ [Task]} end, World).


%% The VM ends, with what it has yet to send and its checkpoint.
kill({Name, _} = Id, #world{legacies = Legacies, wires = Wires} = World) ->
    IsOwn = fun({From, _To}, _Messages) -> From =:= Id end,
    Lost = maps:keys(maps:filter(IsOwn, World#world.wires)),
    IsUnannounced = lists:member({writing, Id}, lists:append(maps:values(Wires))),
    Ended = (roost_sim_promises:excuse_if(IsUnannounced, World))#world{
              wires = maps:without(Lost, World#world.wires),
              legacies = maps:remove(Name, Legacies)
             },
    remove(Id, disconnected, Ended).


%% Only the relay ends.
crash({Name, _} = Id, #world{legacies = Legacies, now = Now, config = #{mode := Mode}} = World) ->
    Kinds = [shared | [ private || Mode =:= partition ]],
    Lost = [ {{Id, Kind}, roost_protocol_log:lost(Now)}
             || (node(Id, World))#node.has_written, Kind <- Kinds ],
    Checkpoint = Lost ++ maps:get(Name, Legacies, []),
    remove(Id, ended, World#world{legacies = Legacies#{Name => Checkpoint}}).


remove(Id, Reason, #world{nodes = Nodes, wires = Wires} = Before) ->
    World = roost_sim_promises:excuse_if(Before#world.cuts =/= #{}, Before),
    Others = maps:remove(Id, Nodes),
    Left = maps:filter(fun({_From, To}, _Messages) -> To =/= Id end, Wires),
    Notice = fun(Other, Acc) -> notice(Other, Id, Reason, Acc) end,
    lists:foldl(Notice, World#world{nodes = Others, wires = Left}, maps:keys(Others)).


notice(Id, Peer, Reason, World) ->
    Add = fun(#node{links = Links, downs = Downs} = Node) ->
                  IsNew = lists:member(Peer, Links) andalso not lists:keymember(Peer, 1, Downs),
                  Node#node{downs = [ {Peer, Reason} || IsNew ] ++ Downs}
          end,
    update(Id, Add, World).


stop(Id, World) ->
    event(Id, {leave, leave}, update(Id, fun(Node) -> Node#node{phase = leaving} end, World)).


close({Name, _} = Id, Before) ->
    World = roost_sim_promises:excuse_if(Before#world.cuts =/= #{}, Before),
    Peers = [ Peer || Peer <- maps:keys(World#world.nodes) -- [Id], is_connected(Id, Peer, World) ],
    Closing = fun(Node) -> Node#node{phase = {closing, Peers}, store = #{}, hidden = #{}} end,
    Closed = event(Id, close, update(Id, Closing, event(Id, none, World))),
    Checkpoint = roost_protocol:checkpoint((node(Id, Closed))#node.member),
    Flush = fun(Peer, Acc) -> event(Id, {flush, {farewell, Peer}, Peer, Id}, Acc) end,
    Left = Closed#world{legacies = (Closed#world.legacies)#{Name => Checkpoint}},
    add_task(Id, end_if_confirmed, lists:foldl(Flush, Left, Peers)).


cut({One, _} = A, {Other, _} = B, #world{cuts = Cuts, wires = Wires} = World) ->
    Cut = World#world{
            cuts = Cuts#{{min(One, Other), max(One, Other)} => []},
            wires = maps:without([{A, B}, {B, A}], Wires)
           },
    notice(A, B, disconnected, notice(B, A, disconnected, Cut)).


heal({One, _} = A, {Other, _} = B, #world{cuts = Cuts} = World) ->
    discover(A, B, World#world{cuts = maps:remove({min(One, Other), max(One, Other)}, Cuts)}).


%% Those that watch it find it silent.
freeze(Id, IsFrozen, #world{nodes = Nodes} = World) ->
    Resume = fun(#node{tasks = Tasks, parked = Parked} = Node) ->
                     Node#node{is_frozen = IsFrozen, tasks = Tasks ++ Parked, parked = []}
             end,
    Frozen = update(Id, Resume, World),
    Stall = fun(Other, Acc) -> add_task(Other, {event, {stall, Id}}, Acc) end,
    lists:foldl(Stall, Frozen, [ Other || IsFrozen, Other <- maps:keys(Nodes), Other =/= Id ]).


%% All that could happen next, each as a fun of the world.
steps(#world{nodes = Nodes, wires = Wires, now = Now}) ->
    [ fun(World) -> deliver(Wire, World) end
      || {_From, To} = Wire <- maps:keys(Wires), not (map_get(To, Nodes))#node.is_frozen ] ++
    [ Step
      || {Id, #node{is_frozen = false} = Node} <- maps:to_list(Nodes),
         Step <- own_steps(Id, Node, Now, Wires) ].


own_steps(_Id, #node{outbox = [], tasks = [], downs = [], ticks = []}, _Now, _Wires) ->
    [];
own_steps(Id, #node{outbox = Outbox, tasks = Tasks, downs = Downs, ticks = Ticks}, Now, Wires) ->
    [ fun(World) -> event(Id, none, World) end || Outbox =/= [] ] ++
    [ fun(World) -> next_task(Id, World) end || Tasks =/= [] ] ++
    [ fun(World) -> tick(Id, World) end || Ticks =/= [], hd(Ticks) =< Now ] ++
    [ fun(World) -> lose(Id, Down, World) end
      || {Peer, Reason} = Down <- Downs,
         Reason =:= disconnected orelse not is_map_key({Peer, Id}, Wires) ].


%% Runs until nothing more can happen without time passing.
settle(World) -> settle(World, 20000).


settle(_World, 0) ->
    throw({broken, never_quiet});
settle(World, Fuel) ->
    case take_step(World) of
        quiet -> World;
        Later -> settle(Later, Fuel - 1)
    end.


%% One of the things that could happen next, at random.
take_step(World) ->
    case steps(World) of
        [] ->
            quiet;
        Steps ->
            {Step, Picked} = pick(Steps, World),
            Step(Picked)
    end.


%% As settle/1, in rounds and in no random order, for a world of many members.
rush(World) ->
    case [ Id || {Id, #node{tasks = [_ | _]}} <- maps:to_list(World#world.nodes) ] of
        [] when World#world.wires =:= #{} -> settle(World);
        Busy ->
            Worked = lists:foldl(fun next_task/2, World, Busy),
            rush(lists:foldl(fun deliver/2, Worked, maps:keys(Worked#world.wires)))
    end.


advance(Millis, #world{now = Now} = World) -> World#world{now = Now + Millis}.


deliver({_From, To} = Wire, #world{wires = Wires} = World) ->
    case map_get(Wire, Wires) of
        [Event] -> event(To, Event, World#world{wires = maps:remove(Wire, Wires)});
        [Event | Rest] -> event(To, Event, World#world{wires = Wires#{Wire := Rest}})
    end.


tick(Id, #world{now = Now} = World) ->
    Later = fun(#node{ticks = Ticks} = Node) ->
                    Node#node{ticks = [ At || At <- Ticks, At > Now ]}
            end,
    event(Id, tick, update(Id, Later, World)).


lose(Id, {Peer, Reason}, World) ->
    Lost = event(Id, {down, Peer, Reason}, World),
    case Reason =:= disconnected andalso is_map_key(Peer, Lost#world.nodes) of
        true -> task(Id, {up, Peer}, Lost);
        false -> Lost
    end.


next_task(Id, World) ->
    #node{tasks = [Task | Rest]} = node(Id, World),
    task(Id, Task, update(Id, fun(Node) -> Node#node{tasks = Rest} end, World)).


task(Id, {up, Peer}, World) ->
    case is_connected(Id, Peer, World) andalso is_map_key(Peer, World#world.nodes) of
        true -> event(Id, {up, Peer}, World);
        false -> World
    end;
task(Id, {event, Event}, World) ->
    event(Id, Event, World);
task(Id, {walk, {walked, Number}, _Batches}, #world{nodes = Nodes} = World)
  when (map_get(Id, Nodes))#node.walk =/= Number ->
    %% The relay kills a walker when it starts the next.
    World;
task(Id, {walk, Walk, []}, World) ->
    event(Id, Walk, World);
task(Id, {walk, Walk, [{To, Keys, 0} | Rest]}, #world{nodes = Nodes} = World) ->
    Again = {walk, Walk, [{To, Keys, ?TRIES} | Rest]},
    Park = fun(Node) -> Node#node{parked = [Again | Node#node.parked]} end,
    case lists:keymember(true, #node.is_frozen, maps:values(Nodes)) of
        true -> update(Id, Park, World);
        false -> task(Id, Again, event(Id, {give_up, To}, World))
    end;
task(Id, {walk, Walk, [{To, Keys, _Tries} | _] = Batches}, World) ->
    event(Id, {move, {walk, Walk, Batches}, To, Keys}, World);
task(Id, {call, Call}, World) ->
    Call(Id, World);
task(Id, close, World) ->
    close(Id, World);
task(Id, end_if_confirmed, World) ->
    case node(Id, World) of
        #node{phase = {closing, []}} -> remove(Id, ended, World);
        #node{} -> World
    end.


%% As the relay does: the event, and then what was written.
event(Id, none, World) ->
    #node{outbox = Outbox} = node(Id, World),
    step(Id, {written, Outbox}, update(Id, fun(Node) -> Node#node{outbox = []} end, World));
event(Id, {message, _From, #{entries := _}} = Event, World) ->
    event(Id, none, step(Id, Event, event(Id, none, World)));
event(Id, Event, World) ->
    event(Id, none, step(Id, Event, World)).


step(Id, Event, #world{now = Now, tamper = Tamper, nodes = Nodes} = World) ->
    #node{member = Member} = Node = map_get(Id, Nodes),
    {Later, Effects} = roost_protocol:step(Event, Now, Member),
    Stepped = World#world{nodes = Nodes#{Id := Node#node{member = Later}}},
    Tampered = [ Made || Effect <- Effects, Made <- Tamper(Id, Effect) ],
    lists:foldl(fun(Effect, Acc) -> perform(Id, Effect, Acc) end, Stepped, Tampered).


%% As a writer does. Its first write tells the peers directly.
post(Id, {Kind, _Item} = Written, World) ->
    #node{has_written = HasWritten, links = Links} = node(Id, World),
    Tell = fun(Peer, Acc) -> send(Id, Peer, {writing, Id}, Acc) end,
    Told = lists:foldl(Tell, World, [ Peer || not HasWritten, Kind =:= shared, Peer <- Links ]),
    Post = fun(Node) -> Node#node{outbox = [Written | Node#node.outbox], has_written = true} end,
    update(Id, Post, Told).


send(From, To, Event, #world{wires = Wires, nodes = Nodes} = World) ->
    Wire = {From, To},
    case is_map_key(To, Nodes) andalso is_connected(From, To, World) of
        true -> World#world{wires = Wires#{Wire => maps:get(Wire, Wires, []) ++ [Event]}};
        false -> World
    end.


count(Id, Message, #world{config = #{is_measured := true}, sent = Sent} = World) ->
    {Messages, Bytes} = maps:get(Id, Sent, {0, 0}),
    World#world{sent = Sent#{Id => {Messages + 1, Bytes + erlang:external_size(Message)}}};
count(_Id, _Message, World) ->
    World.


perform(Id, {link, Peer}, World) ->
    Linked = update(Id, fun(Node) -> Node#node{links = [Peer | Node#node.links]} end, World),
    case {is_connected(Id, Peer, World), is_map_key(Peer, World#world.nodes)} of
        {true, true} -> Linked;
        _Gone -> notice(Id, Peer, disconnected, Linked)
    end;
perform(Id, {unlink, Peer}, World) ->
    Unlink = fun(#node{links = Links, downs = Downs} = Node) ->
                     Node#node{links = Links -- [Peer], downs = lists:keydelete(Peer, 1, Downs)}
             end,
    update(Id, Unlink, World);
perform(Id, {send, To, Message}, World) ->
    send(Id, To, {message, Id, Message}, count(Id, Message, World));
perform(Id, {give, To, Keys, Message}, #world{config = #{mode := Mode}} = World) ->
    Entries = [ {Key, Entry} || Key <- lists:usort(Keys), {ok, Entry} <- [lookup(Id, Key, World)] ],
    Taken = drop(Id, [ Key || Mode =:= partition, Key <- Keys ], World),
    perform(Id, {send, To, Message#{entries => Entries}}, Taken);
perform(Id, {store, #{entries := Entries}, Missed}, #world{config = #{mode := Mode}} = World) ->
    Changed = [ key_of(Item, World) || Item <- Missed ],
    Stored = [ Pair
               || {Key, _Entry} = Pair <- Entries,
                  not lists:member(Key, Changed),
                  not lists:member(all, Changed),
                  Mode =:= partition orelse lookup(Id, Key, World) =:= error ],
    lists:foldl(fun({Key, Entry}, Acc) -> store(Id, Key, Entry, Acc) end, World, Stored);
perform(Id, {remove, Items}, World) ->
    lists:foldl(fun(Item, Acc) -> apply_item(Id, Item, Acc) end, World, Items);
perform(Id, {drop, Keys}, World) ->
    drop(Id, Keys, World);
perform(Id, {gap, _Origin, overflow} = Gap, #world{has_delayed = true} = World)
  when not World#world.is_troubled ->
    %% A message that a freeze has delayed makes an old omission look new.
    perform(Id, Gap, World#world{is_troubled = true});
perform(Id, {gap, _Origin, Reason}, #world{nodes = Nodes} = World)
  when (map_get(Id, Nodes))#node.store =:= #{},
       Reason =:= overflow orelse (map_get(Id, Nodes))#node.phase =:= starting ->
    %% It costs no load.
    World;
perform(Id, {gap, _Origin, _Reason}, World) ->
    update(Id, fun(Node) -> Node#node{gaps = Node#node.gaps + 1} end, World);
perform(Id, {expire_within, Millis}, #world{now = Now} = World) ->
    Cap = fun(_Key, #entry{deadline = At} = Entry) ->
                  Entry#entry{deadline = min(At, Now + Millis)}
          end,
    update(Id, fun(Node) -> Node#node{store = maps:map(Cap, Node#node.store)} end, World);
perform(Id, Step, World) when Step =:= hide; Step =:= reveal; Step =:= discard ->
    update(Id, fun(Node) -> hiding(Step, Node) end, World);
perform(Id, {walk, Number, #{ring := Ring}}, World) ->
    #node{store = Store} = node(Id, World),
    ByOwner = maps:groups_from_list(fun(Key) -> roost_ring:owner(Key, Ring) end, maps:keys(Store)),
    Batches = [ Batch || {To, Keys} <- maps:to_list(ByOwner), Batch <- batches(To, Keys) ],
    Current = update(Id, fun(Node) -> Node#node{walk = Number} end, World),
    add_task(Id, {walk, {walked, Number}, Batches}, Current);
perform(Id, {copy, To, _Bounds}, World) ->
    add_task(Id, {walk, {copied, To}, batches(To, maps:keys((node(Id, World))#node.store))}, World);
perform(Id, {view, View}, World) ->
    update(Id, fun(Node) -> Node#node{view = View} end, World);
perform(Id, {tick_at, At}, World) ->
    update(Id, fun(Node) -> Node#node{ticks = lists:umerge([At], Node#node.ticks)} end, World);
perform(Id, {reply, Token, Answer}, World) ->
    replied(Id, Token, Answer, World).


hiding(hide, #node{store = Store, hidden = Hidden} = Node) ->
    Node#node{store = #{}, hidden = maps:merge(Hidden, Store)};
hiding(reveal, #node{store = Store, hidden = Hidden} = Node) ->
    Node#node{store = maps:merge(Hidden, Store), hidden = #{}};
hiding(discard, Node) ->
    Node#node{hidden = #{}}.


%% Tries stand for the walker's patience, which lasts until the members could have agreed.
batches(_To, []) ->
    [];
batches(To, Keys) ->
    {Batch, Rest} = lists:split(min(?BATCH, length(Keys)), Keys),
    [{To, Batch, ?TRIES} | batches(To, Rest)].


replied(Id, {walk, Walk, [_Done | Rest]}, ok, World) ->
    add_task(Id, {walk, Walk, Rest}, World);
replied(Id, {walk, {copied, _} = Walk, _Batches}, moved, World) ->
    add_task(Id, {walk, Walk, []}, World);
replied(Id, {walk, Walk, [{To, Keys, Tries} | Rest]}, moved, World) ->
    add_task(Id, {walk, Walk, [{To, Keys, max(0, Tries - 1)} | Rest]}, World);
replied(Id, leave, ok, World) ->
    add_task(Id, close, World);
replied(Id, {farewell, Peer}, _OkOrGone, World) ->
    Confirm = fun(#node{phase = {closing, Left}} = Node) ->
                      Node#node{phase = {closing, Left -- [Peer]}}
              end,
    add_task(Id, end_if_confirmed, update(Id, Confirm, World));
replied(Id, {then, Continue}, Answer, World) ->
    Continue(Id, Answer, World).


apply_item(Id, all, World) ->
    update(Id, fun(Node) -> Node#node{store = #{}, hidden = #{}} end, World);
apply_item(Id, Item, World) ->
    drop(Id, [key_of(Item, World)], roost_sim_promises:applied(Id, Item, World)).


key_of(all, _World) -> all;
key_of(Item, #world{writes = Writes}) -> element(3, map_get(Item, Writes)).


drop(Id, Keys, World) ->
    Drop = fun(#node{store = Store, hidden = Hidden} = Node) ->
                   Node#node{store = maps:without(Keys, Store), hidden = maps:without(Keys, Hidden)}
           end,
    update(Id, Drop, World).


lookup(Id, Key, #world{now = Now} = World) ->
    case node(Id, World) of
        #node{store = #{Key := #entry{deadline = At} = Entry}} when At > Now -> {ok, Entry};
        #node{} -> error
    end.


store(Id, Key, none, World) ->
    drop(Id, [Key], World);
store(Id, Key, Entry, World) ->
    Put = fun(#node{store = Store} = Node) -> Node#node{store = Store#{Key => Entry}} end,
    update(Id, Put, drop(Id, [Key], World)).


owner(Id, Key, World) ->
    roost_ring:owner(Key, map_get(ring, (node(Id, World))#node.view)).


is_in_transit(Id, Key, World) ->
    roost_ring:is_any_owner(Key, map_get(in_transit, (node(Id, World))#node.view)).
