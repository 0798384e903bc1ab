%% Replaces three nodes one by one with another release, for a test and for a benchmark.
-module(roost_cluster_deploy).

-export([sessions/1, loads/2]).

-import(roost_cluster_nodes, [on/2, roost/3, connect/1, await/1]).

-define(COUNTERS, 50).
-define(ROWS,     2000).

%% What one caller has done. Each has sessions of its own, those whose number leaves its `share'.
-record(user, {
          share :: 0..2,
          sessions :: pos_integer(),
          signed_out = #{} :: map(),
          counts = #{} :: map(),
          seen = #{lost => 0, revived => 0, failed => 0, calls => 0, longest_ms => 0} :: map()
         }).


%% Under `partition' with `handoff', while each node reads, signs out and counts without a pause.
sessions(Count) ->
    Options = [{cluster, partition}, {handoff, true}, {ttl, 3600000}],
    [First | _] = Old = start_nodes(),
    Cache = roost_cluster_nodes:start_cache(Old, Options),
    ok = on(First, fun() -> roost:put_many(Cache, [ session(N) || N <- lists:seq(1, Count) ]) end),
    Users = [ #user{share = Share, sessions = Count} || Share <- [0, 1, 2] ],
    Serving = [ {Peer, serve(Peer, Cache, User)} || {Peer, User} <- lists:zip(Old, Users) ],
    Replace = fun(_, Running) -> replace(Running, Cache, Options) end,
    New = lists:foldl(Replace, Serving, Old),
    Done = [ drain(Peer, Caller) || {Peer, Caller} <- New ],
    Report = on(element(1, hd(New)), fun() -> audit(Cache, Count, Done) end),
    [ roost_cluster_nodes:stop(Peer) || {Peer, _Caller} <- New ],
    Report.


start_nodes() ->
    Peers = [ roost_cluster_release:start(1) || _ <- [1, 2, 3] ],
    connect(Peers),
    Peers.


session(N) ->
    {{session, N}, #{user => N, token => erlang:md5(<<N:32>>), cart => lists:seq(1, N rem 5)}}.


%% The old node stops as soon as the new one has started, so that both hand-offs overlap.
replace([{Old, Caller} | Others] = Running, Cache, Options) ->
    New = roost_cluster_release:start(2),
    connect([New | [ Peer || {Peer, _Caller} <- Running ]]),
    roost_cluster_nodes:start_cache([New], Cache, Options),
    Next = serve(New, Cache, drain(Old, Caller)),
    shut_down(Old),
    Others ++ [{New, Next}].


shut_down(Peer) ->
    Monitor = monitor(process, Peer),
    peer:cast(Peer, init, stop, []),
    receive
        {'DOWN', Monitor, process, Peer, _Reason} -> ok
    end.


serve(Peer, Cache, User) ->
    on(Peer, fun() -> spawn(fun() -> traffic(Cache, User) end) end).


drain(Peer, Caller) ->
    on(Peer,
       fun() ->
               Caller ! {stop, self()},
               receive
                   #user{} = User -> User
               end
       end).


traffic(Cache, #user{share = Share, sessions = Count} = User) ->
    receive
        {stop, From} -> From ! User
    after
        0 ->
            Session = 3 * rand:uniform(Count div 3 - 1) + Share,
            {Micros, Later} = timer:tc(fun() -> call(rand:uniform(20), Session, Cache, User) end),
            #user{seen = #{longest_ms := Longest} = Seen} = Counted = note(calls, Later),
            traffic(Cache, Counted#user{seen = Seen#{longest_ms := max(Longest, Micros div 1000)}})
    end.


call(1, N, Cache, #user{signed_out = SignedOut} = User) ->
    case roost:delete(Cache, {session, N}) of
        ok -> User#user{signed_out = SignedOut#{N => true}};
        _Error -> note(failed, User)
    end;
call(Kind, N, Cache, #user{counts = Counts} = User) when Kind =< 8 ->
    Key = {counter, N rem ?COUNTERS},
    case roost:incr(Cache, Key) of
        {ok, _} -> User#user{counts = Counts#{Key => maps:get(Key, Counts, 0) + 1}};
        _Error -> note(failed, User)
    end;
call(_Read, N, Cache, User) ->
    check_session(N, roost:lookup(Cache, {session, N}), User).


check_session(N, Found, #user{signed_out = SignedOut} = User) ->
    case {Found =:= {ok, element(2, session(N))}, is_map_key(N, SignedOut)} of
        {false, false} -> note(lost, User);
        {true, true} -> note(revived, User);
        _AsItShouldBe -> User
    end.


note(What, #user{seen = Seen} = User) ->
    User#user{seen = Seen#{What := map_get(What, Seen) + 1}}.


audit(Cache, Count, Users) ->
    All = lists:foldl(fun merge/2, hd(Users), tl(Users)),
    Found = roost:get_many(Cache, [ {session, N} || N <- lists:seq(1, Count) ]),
    Check = fun(N, User) -> check_session(N, maps:find({session, N}, Found), User) end,
    #user{seen = Seen, counts = Counts} = lists:foldl(Check, All, lists:seq(1, Count)),
    Wrong = [ Key || {Key, Total} <- maps:to_list(Counts), roost:get(Cache, Key) =/= Total ],
    Seen#{miscounted => length(Wrong)}.


merge(One, Other) ->
    Add = fun(longest_ms, A, B) -> max(A, B);
             (_What, A, B) -> A + B
          end,
    One#user{
      signed_out = maps:merge(One#user.signed_out, Other#user.signed_out),
      counts = maps:merge_with(Add, One#user.counts, Other#user.counts),
      seen = maps:merge_with(Add, One#user.seen, Other#user.seen)
     }.


%% Under `invalidate': the loads that it takes for every node to have every row after each step.
%% The old nodes run release 1.
loads(Release, Given) ->
    Options = [{cluster, invalidate} | Given],
    Old = start_nodes(),
    Cache = roost_cluster_nodes:start_cache(Old, Options),
    [ ok = roost(Peer, delete, [Cache, other]) || Peer <- Old ],
    read_all(Old, Cache),
    Replace = fun(_, {[Leaving | Others] = Peers, Loads}) ->
                      New = roost_cluster_release:start(Release),
                      connect([New | Peers]),
                      roost_cluster_nodes:start_cache([New], Cache, Options),
                      First = read_all([New], Cache),
                      ok = roost(New, delete, [Cache, other]),
                      shut_down(Leaving),
                      await(fun() -> length(on(New, fun erlang:nodes/0)) =:= 2 end),
                      {Others ++ [New], Loads + First + read_all([New | Others], Cache)}
              end,
    {New, Loads} = lists:foldl(Replace, {Old, 0}, Old),
    lists:foreach(fun roost_cluster_nodes:stop/1, New),
    Loads.


read_all(Peers, Cache) ->
    lists:sum([ on(Peer, fun() -> read_rows(Cache) end) || Peer <- Peers ]).


read_rows(Cache) ->
    #{loads := Before} = roost:stats(Cache),
    Load = fun(Id) -> {ok, #{id => Id}} end,
    [ {ok, _} = roost:fetch(Cache, Row, Load) || Row <- lists:seq(1, ?ROWS) ],
    map_get(loads, roost:stats(Cache)) - Before.
