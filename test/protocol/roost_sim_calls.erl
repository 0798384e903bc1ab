%% What users do in the simulator, as the backends would make it.
-module(roost_sim_calls).

-export([fetch/3, change/3, sync/2, count/3, sign_out/3]).

-include("roost_sim.hrl").

-import(roost_sim_world, [node/2, event/3, post/3, lookup/3, store/4, add_task/3, owner/3]).


fetch(Id, Key, #world{config = #{mode := invalidate}} = World) ->
    load(Id, Key, World);
fetch(Id, Key, World) ->
    at_owner(Id, Key, fun(Owner, Acc) -> load(Owner, Key, Acc) end, World).


load(Id, Key, #world{source = Source} = World) ->
    case lookup(Id, Key, World) of
        {ok, _Entry} -> roost_sim_promises:served(Id, Key, World);
        error -> store(Id, Key, #entry{value = maps:get(Key, Source, 0)}, World)
    end.


%% Changes the source, and deletes the key.
change(Id, Key, #world{config = #{mode := invalidate}} = World) ->
    write(Id, shared, Key, none, next_version(Key, World));
change(Id, Key, World) ->
    Delete = fun(Owner, Acc) -> write(Owner, private, Key, none, next_version(Key, Acc)) end,
    at_owner(Id, Key, Delete, World).


next_version(Key, #world{source = Source} = World) ->
    World#world{source = Source#{Key => maps:get(Key, Source, 0) + 1}}.


write(Id, Kind, Key, Entry, #world{source = Source, writes = Writes, now = Now} = World) ->
    Item = term_to_binary({Key, map_size(Writes)}),
    Noted = World#world{writes = Writes#{Item => {Id, Now, Key, map_get(Key, Source)}}},
    post(Id, {Kind, Item}, store(Id, Key, Entry, roost_sim_promises:applied(Id, Item, Noted))).


%% An `incr' under `partition'. The source keeps what the count should be.
count(Id, Key, World) ->
    Add = fun(Owner, Acc) ->
                  Value = roost_sim_promises:counted(Owner, Key, Acc) + 1,
                  Counted = Acc#world{source = (Acc#world.source)#{Key => Value}},
                  write(Owner, private, Key, #entry{value = Value}, Counted)
          end,
    at_owner(Id, Key, Add, World).


sign_out(Id, Key, World) ->
    Delete = fun(Owner, #world{source = Source} = Acc) ->
                     write(Owner, private, Key, none, Acc#world{source = Source#{Key => 0}})
             end,
    at_owner(Id, Key, Delete, World).


%% A call that is refused has had no effect, and is left at that.
at_owner(Id, Key, Call, #world{nodes = Nodes} = World) ->
    Owner = owner(Id, Key, World),
    #node{view = #{peers := Peers}} = node(Id, World),
    IsReached = is_map_key(Owner, Nodes) andalso roost_sim_world:is_connected(Id, Owner, World),
    case Owner =:= Id orelse IsReached andalso maps:get(Owner, Peers, none) =:= ready of
        true -> add_task(Owner, {call, fun(At, Acc) -> settle(At, Key, Call, Acc) end}, World);
        false -> World
    end.


settle(Id, Key, Call, World) ->
    #node{view = #{epoch := Epoch, is_joining := IsJoining}, phase = Phase} = node(Id, World),
    IfCurrent = fun(At, Acc) -> if_current(At, Epoch, Call, Acc) end,
    Continue = fun(At, ok, Acc) -> add_task(At, {call, IfCurrent}, Acc);
                  (_At, moved, Acc) -> Acc
               end,
    Serves = is_atom(Phase) andalso not IsJoining andalso owner(Id, Key, World) =:= Id,
    case Serves andalso {in_transit, roost_sim_world:is_in_transit(Id, Key, World)} of
        false -> World;
        {in_transit, false} -> Call(Id, World);
        {in_transit, true} -> event(Id, {want, {then, Continue}, [Key]}, World)
    end.


if_current(Id, Epoch, Call, World) ->
    case node(Id, World) of
        #node{view = #{epoch := Epoch}, phase = Phase} when is_atom(Phase) -> Call(Id, World);
        #node{} -> World
    end.


%% Flushes each connected member, and has those flush the members that only they know.
sync(Id, #world{nodes = Nodes, writes = Writes} = World) ->
    Own = [ {Key, Version} || {Writer, _At, Key, Version} <- maps:values(Writes), Writer =:= Id ],
    Connected = [ Peer || Peer <- maps:keys(Nodes), roost_sim_world:is_connected(Id, Peer, World) ],
    flush_all(Id, Connected -- [Id], {Id, Own, Connected}, World).


flush_all(From, Peers, {Origin, _Own, _Visited} = Sync, World) ->
    Flush = fun(Peer, Acc) ->
                    Flushed = fun(_From, Answer, Later) -> flushed(Peer, Answer, Sync, Later) end,
                    event(From, {flush, {then, Flushed}, Peer, Origin}, Acc)
            end,
    lists:foldl(Flush, World, Peers).


flushed(Peer, {ok, Links}, {Origin, Own, Visited}, World)
  when is_map_key(Peer, World#world.nodes) ->
    Further = Links -- Visited,
    GoOn = fun(At, Acc) -> flush_all(At, Further, {Origin, Own, Further ++ Visited}, Acc) end,
    add_task(Peer, {call, GoOn}, roost_sim_promises:synced(Peer, Own, World));
flushed(_Peer, _RetryOrGone, _Sync, World) ->
    World.
