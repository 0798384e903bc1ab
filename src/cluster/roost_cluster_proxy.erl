%% @private
%% A client's call, which a member makes for it. The call's functions stay with the caller, since
%% the member may not have their code, and the member calls back for them.
-module(roost_cluster_proxy).

-export([call/4, serve/4, is_sendable/1]).

-export_type([request/0]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-type request() :: {operation | step, roost_operation:operation()} |
                   {steps, [roost_operation:step()]} |
                   {load, one | many, Keys :: term(), #{atom() => term()}} |
                   {delete_where, roost_operation:spared()}.

%% This is long enough for a member's own timeouts to come first.
-define(MARGIN, 1000).

%% The attempts of one call, while members stop one after another.
-define(MOST_SEARCHES, 3).

-define(LARGEST_MESSAGE, (1 bsl 30)).


%% `Extra' is how much longer than usual the member may take. `absent' says that none was found.
-spec call(#view{}, request(), Callback :: fun((term()) -> term()) | none, Extra :: timeout()) ->
          {ok, term()} | unavailable | absent.
call(#view{peers = Peers} = View, Request, Callback, Extra) ->
    Known = [ Relay
              || {Node, {Relay, ready}} <- maps:to_list(Peers),
                 roost_cluster_rpc:is_connected(Node) ],
    Ask = fun(Relay) -> ask(Relay, View, Request, Callback, Extra) end,
    ask_any(Known, Ask, View, ?MOST_SEARCHES).


ask_any([Relay], Ask, View, Searches) ->
    case Ask(Relay) of
        absent -> ask_any([], Ask, View, Searches);
        Answer -> Answer
    end;
ask_any([], _Ask, _View, 0) ->
    unavailable;
ask_any([], Ask, View, Searches) ->
    case find_member(View) of
        [] -> absent;
        Found -> ask_any(Found, Ask, View, Searches - 1)
    end.


%% Finds the first member to answer. A member answers only once it has met the others. Until then it
%% takes all keys for its own, and knows of nobody who should confirm a write.
find_member(View) ->
    Alias = alias(),
    Probe = fun(Node) ->
                    Answer = roost_cluster_rpc:call_connected(Node, address(View), serve_client),
                    Alias ! {Alias, Answer}
            end,
    Probers = [ spawn(fun() -> Probe(Node) end) || Node <- nodes(connected) ],
    Found = first_relay(Alias, length(Probers), roost_cluster_task:deadline()),
    lists:foreach(fun roost_cluster_task:stop_linked/1, Probers),
    forget(Alias),
    Peers = maps:from_list([ {node(Relay), {Relay, ready}} || Relay <- Found ]),
    roost_cluster_view:set_peers(View, Peers),
    Found.


first_relay(_Alias, 0, _Deadline) ->
    [];
first_relay(Alias, Left, Deadline) ->
    receive
        {Alias, {ok, Relay}} -> [Relay];
        {Alias, _Absent} -> first_relay(Alias, Left - 1, Deadline)
    after
        roost_deadline:time_left(Deadline) ->
            []
    end.


forget(Alias) ->
    unalias(Alias),
    receive
        {Alias, _TooLate} -> forget(Alias)
    after
        0 ->
            ok
    end.


address(View) -> roost_cluster_rpc:address(View).


ask(Relay, View, Request, Callback, Extra) ->
    Alias = alias(),
    Args = [address(View), Relay, {self(), Alias}, {View#view.version, Request}],
    Task = roost_cluster_task:start(fun() -> erpc:call(node(Relay), ?MODULE, serve, Args) end),
    Outcome = await(Task, Alias, Callback, Extra),
    forget(Alias),
    case Outcome of
        {ok, absent} ->
            absent;
        {ok, Made} ->
            {ok, result(Made)};
        {error, _} ->
            roost_cluster_view:set_peers(View, #{}),
            unavailable
    end.


await(Task, Alias, Callback, Extra) ->
    case roost_cluster_task:await(Task, Alias, deadline(Extra), none) of
        {interim, {Server, Question}} ->
            Answer = if_sendable(answer(Question, Callback)),
            _ = spawn(erlang, send, [Server, {Alias, Answer}, [noconnect]]),
            await(Task, Alias, Callback, Extra);
        Outcome ->
            Outcome
    end.


if_sendable(Answer) ->
    case is_sendable(Answer) of
        true -> Answer;
        false -> too_large
    end.


-spec is_sendable(term()) -> boolean().
is_sendable(Term) ->
    roost_term:wire_bytes(Term, ?LARGEST_MESSAGE) =< ?LARGEST_MESSAGE.


deadline(infinity) -> infinity;
deadline(Extra) -> roost_cluster_task:deadline() + ?MARGIN + Extra.


answer(are_you_there, _Callback) -> {returned, true};
answer({call, Argument}, Callback) -> outcome(fun() -> Callback(Argument) end).


outcome(Work) ->
    try
        {returned, Work()}
    catch
        Class:Reason:Stacktrace -> {raised, Class, Reason, Stacktrace}
    end.


result({returned, Result}) -> Result;
result({raised, Class, Reason, Stacktrace}) -> erlang:raise(Class, Reason, Stacktrace).


%% Runs on the member. It first asks whether the caller still waits, so that a member which was
%% frozen makes no write that has been given up.
-spec serve(roost_cluster_rpc:address(), Relay :: pid(), {pid(), reference()}, Sent) ->
          tuple() | absent
              when Sent :: {roost_origin:version() | none, request()}.
serve({Name, _Mode}, Relay, {Pid, _Alias} = Caller, {Version, Request}) ->
    roost_partition_check:act_for({remote, Version}),
    _ = monitor(process, Pid),
    true = call_back(Caller, are_you_there, roost_cluster_task:timeout()),
    Callback = fun(Argument) -> call_back(Caller, {call, Argument}, infinity) end,
    case member_view(Name, Relay) of
        gone -> absent;
        View -> unless_stopped(outcome(fun() -> perform(Request, View, Callback) end))
    end.


%% A later start of the cache does not replace the one that the client has found.
member_view(Name, Relay) ->
    case roost_cluster_view:find_named(Name) of
        #view{relay = Relay} = View -> View;
        _Other -> gone
    end.


unless_stopped({raised, error, ?STOPPED, _Stacktrace}) -> absent;
unless_stopped(Outcome) -> Outcome.


%% This process dies with the caller, as a loader would, so that a waiter takes over its load.
call_back({Pid, Alias}, Question, Timeout) ->
    _ = erlang:send(Alias, {Alias, {self(), Question}}, [noconnect]),
    receive
        {Alias, too_large} -> die();
        {Alias, Answer} -> result(Answer);
        {'DOWN', _Monitor, process, Pid, _Reason} -> die()
    after
        Timeout ->
            die()
    end.


die() ->
    exit(self(), kill),
    timer:sleep(infinity).


perform({operation, Operation}, #view{mode = partition} = View, _Callback) ->
    roost_partition:call(View, Operation);
perform({operation, Operation}, #view{mode = invalidate} = View, _Callback) ->
    confirmed(roost_operation:access(Operation), roost_invalidate:call(View, Operation), View);
perform({step, Step}, View, _Callback) ->
    roost_partition:step(View, Step);
perform({steps, Steps}, View, _Callback) ->
    roost_partition:run(View, Steps);
perform({delete_where, Spared}, View, Callback) ->
    perform({operation, {delete_where, {many, Callback}, Spared}}, View, Callback);
perform({load, Kind, Keys, #{write := Write, timeout := Timeout} = Options}, View, Callback) ->
    Request = #request{
                is_private = map_get(is_private, Options),
                cache = View#view.store,
                kind = Kind,
                loader = Callback,
                write = Write,
                timeout = Timeout,
                refresh_after = infinity
               },
    case Kind of
        one -> roost_partition:call(View, {fetch, Keys, Request});
        many -> roost_partition:call(View, {fetch_many, Keys, Request})
    end.


confirmed(read, Result, _View) ->
    Result;
confirmed(_Write, Result, #view{store = Store}) ->
    #view{peers = Peers} = View = roost_cluster_view:of_cache(Store),
    case roost_cluster_sync:sync(View, maps:keys(Peers)) of
        ok -> Result;
        {error, _Unconfirmed} -> {error, unavailable}
    end.
