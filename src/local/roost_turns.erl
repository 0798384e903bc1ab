%% @private
%% A *turn* is an updater's sole right to update a key. A proxy process waits in the queue for it,
%% since the updater may be on another node, and since a turn has to end even if the updater hangs.
-module(roost_turns).

-export([take/5, finish/3]).

-include("../base/roost_internal.hrl").


%% Waits for the turn of `Pid', which lasts at most `Limit'. If the answer is `waiting', `Pid' keeps
%% its place in the queue.
-spec take(roost_nif:cache(), roost:key(), pid(), pos_integer(), timeout()) ->
          {ok, roost_nif:token()} | waiting.
take(Cache, Key, Pid, Limit, Wait) ->
    Handle = roost_store:pin(Cache),
    Proxy = case roost_store:call(Handle, {find_in_queue, Key, tag(Pid)}) of
                {Found, _IsFirst} -> Found;
                none -> spawn(fun() -> proxy(roost_store:here(Handle), Key, Pid, Limit) end)
            end,
    Alias = monitor(process, Proxy, [{alias, demonitor}]),
    Proxy ! {ask, Alias},
    await_token(Alias, Wait).


await_token(Alias, Wait) ->
    receive
        {Alias, Token} ->
            demonitor(Alias, [flush]),
            {ok, Token};
        {'DOWN', Alias, process, _proxy, _Reason} ->
            waiting
    after
        Wait ->
            demonitor(Alias, [flush]),
            last_look(Alias)
    end.


last_look(Alias) ->
    receive
        {Alias, Token} -> {ok, Token}
    after
        0 ->
            waiting
    end.


%% Returns once the turn has ended, since until then it would hold up the caller's next call.
-spec finish(roost_nif:cache(), roost:key(), pid()) -> ok.
finish(Cache, Key, Pid) ->
    case roost_store:call_running(Cache, {find_in_queue, Key, tag(Pid)}) of
        {Proxy, true} ->
            Monitor = monitor(process, Proxy),
            Proxy ! finish,
            receive
                {'DOWN', Monitor, process, Proxy, _Reason} -> ok
            end;
        {Proxy, false} ->
            Proxy ! finish,
            ok;
        _NoneOrStopped ->
            ok
    end.


%% Two updaters with one tag would share a turn, and then only race each other.
tag(Pid) -> 1 + erlang:phash2(Pid, 1 bsl 32).


proxy(Handle, Key, Pid, Limit) ->
    try roost_queue:enter(Handle, Key, tag(Pid), infinity) of
        {ok, Place} ->
            Token = erlang:unique_integer([positive]),
            _ = roost_store:call_running(Handle, {set_turn, Key, Token}),
            hold(Token, watch(Pid), roost_deadline:in(Limit)),
            _ = roost_store:call_running(Handle, {set_turn, Key, 0}),
            roost_queue:leave(Place)
    catch
        error:?STOPPED -> stopped
    end.


hold(Token, Monitor, Deadline) ->
    receive
        {ask, Alias} ->
            Alias ! {Alias, Token},
            hold(Token, Monitor, Deadline);
        finish ->
            ok;
        {'DOWN', Monitor, process, _Pid, _Reason} ->
            ok
    after
        roost_deadline:time_left(Deadline) ->
            ok
    end.


watch(Pid) when node(Pid) =:= node() ->
    monitor(process, Pid);
watch(Pid) ->
    %% Monitoring another node's process may suspend whoever does it.
    Proxy = self(),
    {_Watcher, Monitor} = spawn_monitor(fun() -> await_either(Proxy, Pid) end),
    Monitor.


await_either(One, Other) ->
    _ = [ monitor(process, Pid) || Pid <- [One, Other] ],
    receive
        _Down -> ok
    end.
