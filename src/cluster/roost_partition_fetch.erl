%% @private
%% The leases of a partitioned cache. The loader runs in its caller, while an *agent* process at
%% each owner holds its leases. A key whose owner can't be reached is leased on this node, so that
%% its callers still share one load, and is not stored.
-module(roost_partition_fetch).
-behaviour(roost_lease_source).

-export([fetch/3, fetch_many/3, acquire/3, reserve/3, finish/4, wait/3]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-record(agent, {
          pid :: pid(),
          task :: roost_cluster_task:task(),
          heartbeat :: roost_cluster_heartbeat:heartbeat() | none,
          keys :: [roost:key()]
         }).
-record(state, {
          view :: #view{},
          agents = [] :: [#agent{}],
          retry_until = unset :: integer() | unset
         }).

%% However short a fetch's timeout, an owner gets this long to answer.
-define(LEAST_WAIT, 100).

-define(LARGEST_OUTCOMES, (1 bsl 30)).


%% A hit on this node needs no agent.
-spec fetch(#view{}, roost:key(), #request{}) -> {ok, roost:value()} | {error, term()}.
fetch(View, Key, #request{refresh_after = Age} = Request) ->
    case lookup_here(View, Key, Age) of
        {ok, _Value} = Hit -> Hit;
        error -> roost_fetch_loop:run([Key], again, partitioned(View, Request));
        _Elsewhere -> fetch_many(View, [Key], Request)
    end.


lookup_here(#view{refreshes = Refreshes} = View, Key, Age)
  when Age =:= infinity; Age =:= default, not Refreshes ->
    case roost_term:is_key(Key) of
        true ->
            roost_partition_owner:run(roost_partition_owner:await_keys(View, [Key]), {lookup, Key});
        false -> skipped
    end;
lookup_here(_View, _Key, _Age) ->
    skipped.


-spec fetch_many(#view{}, [roost:key()], #request{}) -> {ok, term()} | {error, term()}.
fetch_many(View, Keys, Request) ->
    roost_fetch_loop:run(Keys, first, partitioned(View, Request)).


partitioned(View, #request{timeout = Timeout} = Request) ->
    Deadline = roost_deadline:in(Timeout),
    Request#request{leases = ?MODULE, state = #state{view = View}, deadline = Deadline}.


within(Deadline) ->
    min(roost_cluster_task:deadline(), max(Deadline, roost_deadline:in(?LEAST_WAIT))).


%% Sends one request to each owner.
-spec acquire([roost:key()], roost_lease_source:attempt(), #request{}) ->
          {roost_lease_source:answers(), #request{}}.
acquire(Keys, first, #request{state = #state{view = View, retry_until = RetryUntil}} = Request) ->
    acquire(View, Keys, first, RetryUntil, Request);
acquire(Keys, Attempt, #request{state = #state{} = Before} = Request) ->
    #state{view = Former, retry_until = RetryUntil} = Before,
    case roost_cluster_view:renew(Former) of
        gone -> {[ {Key, stopped} || Key <- Keys ], Request};
        View -> acquire(View, Keys, Attempt, RetryUntil, Request)
    end.


acquire(View, Keys, Attempt, RetryUntil, Request) ->
    {Storable, TooLarge} = lists:partition(fun roost_term:is_key/1, Keys),
    {Placed, Unplaced} = roost_partition:place(View, fun(Key) -> Key end, lists:uniq(Storable)),
    Deadline = case Attempt of
                   reload -> within(infinity);
                   _ -> within(Request#request.deadline)
               end,
    Started = [ {Node, Share, start(View, Node, Share, Attempt, Request)}
                || {Node, Share} <- Placed ],
    {Agents, Collected} = lists:unzip([ collect(View, Asked, Deadline) || Asked <- Started ]),
    Answers = [ {Key, unshared} || Key <- TooLarge ] ++ Unplaced ++ lists:append(Collected),
    Until = pause_if_moved(Attempt, Answers, Deadline, RetryUntil),
    Simplify = fun(Answer, Awaited) -> plain(Answer, is_integer(Until), Awaited) end,
    {Plain, _Awaited} = lists:mapfoldl(Simplify, #{}, Answers),
    State = #state{view = View, agents = lists:append(Agents), retry_until = Until},
    Here = Request#request{cache = View#view.store, refresh_after = infinity},
    Final = [ {Key, here_if_ownerless(Answer, Key, Attempt, Here)} || {Key, Answer} <- Plain ],
    {Final, Request#request{state = State}}.


%% Gives the `retry_until' of the next attempt, or `unset' if there was no pause.
pause_if_moved(reload, _Answers, _Deadline, _RetryUntil) ->
    unset;
pause_if_moved(_Attempt, Answers, Deadline, RetryUntil) ->
    case lists:keymember(moved, 2, Answers) andalso roost_deadline:time_left(Deadline) > 0 of
        true -> pause(RetryUntil);
        false -> unset
    end.


pause(RetryUntil) ->
    case roost_partition:pause(RetryUntil) of
        exhausted -> unset;
        Until -> Until
    end.


here_if_ownerless(ownerless, Key, Attempt, Request) ->
    case roost_partition_check:caller() of
        local -> acquire_here(Key, Attempt, Request);
        _Client -> unshared
    end;
here_if_ownerless(Answer, _Key, _Attempt, _Request) -> Answer.


acquire_here(_Key, reload, _Request) ->
    not_due;
acquire_here(Key, Attempt, #request{cache = Store} = Request) ->
    case roost_leases:acquire_key(Key, Attempt, Request) of
        {ok, _NotYetSwept} ->
            _ = roost_store:call_running(Store, {delete, Key, nothing}),
            retry;
        Answer -> Answer
    end.


%% The keys that one agent holds are finished together, so one wait covers them all.
plain({Key, moved}, true, Awaited) -> {{Key, retry}, Awaited};
plain({Key, Why}, _MayRetry, Awaited) when Why =:= moved; Why =:= unavailable ->
    {{Key, ownerless}, Awaited};
plain({Key, {wait, _, Agent, _, _}}, _MayRetry, Awaited) when is_map_key(Agent, Awaited) ->
    {{Key, retry}, Awaited};
plain({_Key, {wait, _, Agent, _, _}} = Answer, _MayRetry, Awaited) ->
    {Answer, Awaited#{Agent => true}};
plain(Answer, _MayRetry, Awaited) -> {Answer, Awaited}.


start(View, Node, Keys, Attempt, Request) ->
    #request{timeout = Timeout, refresh_after = Age, write = #write{tags = Tags}} = Request,
    Alias = alias(),
    Order = #{
              keys => Keys,
              attempt => Attempt,
              timeout => Timeout,
              refresh_after => Age,
              tags => storable_tags(Tags),
              caller => self(),
              acting_for => case Node of
                                local -> roost_partition_check:caller();
                                _Remote -> roost_partition_check:caller_for_owner(View)
                            end,
              reply_to => Alias
             },
    Address = roost_cluster_rpc:address(View),
    Task = roost_cluster_task:start(fun() -> order(Node, Address, Order) end),
    {Task, Alias}.


order(Node, Address, Order) ->
    roost_cluster_remote:call(Node, Address, {lease, Order#{task => self()}}, infinity).


storable_tags([]) -> [];
storable_tags(Tags) ->
    case roost_term:is_key(Tags) of
        true -> Tags;
        false -> []
    end.


usable(View, Node, Answers) ->
    [ {Key, if_usable(View, place(Node), Key, Answer)} || {Key, Answer} <- Answers ].


place(local) -> local;
place(_Node) -> remote.


%% If the value was loaded, it makes way for the next load.
if_usable(View, Owner, Key, {Hit, Value} = Answer) when Hit =:= ok; Hit =:= stale ->
    case roost_partition_check:is_usable(View, Owner, Value) of
        true ->
            Answer;
        false ->
            _ = roost_partition:run(View, [{delete, Key, written}]),
            unshared
    end;
if_usable(_View, _Owner, _Key, Answer) ->
    Answer.


collect(View, {Node, Keys, {Task, Alias}}, Deadline) ->
    Heartbeat = roost_cluster_view:heartbeat(View, Node),
    Reply = roost_cluster_task:await(Task, Alias, Deadline, Heartbeat),
    unalias(Alias),
    receive
        {Alias, _TooLate} -> ok
    after
        0 ->
            ok
    end,
    case Reply of
        {interim, {Agent, Acquired}} ->
            Answers = usable(View, Node, lists:zip(Keys, Acquired)),
            Held = [ Key || {Key, {load, _Ticket}} <- Answers ],
            {[#agent{pid = Agent, task = Task, heartbeat = Heartbeat, keys = Held}], Answers};
        {ok, {ok, Acquired}} when is_list(Acquired) ->
            {[], usable(View, Node, lists:zip(Keys, Acquired))};
        {error, timeout} ->
            %% This call's timeout may just be short, so the owner does not count as stalled.
            {[], [ {Key, unavailable} || Key <- Keys ]};
        Failed ->
            Why = roost_partition:failure(View, Node, Failed),
            {[], [ {Key, Why} || Key <- Keys ]}
    end.


%% Asking an owner may block, so the worker does that itself.
-spec reserve([roost:key()], pid(), #request{}) -> roost_lease_source:answers().
reserve(Keys, _Worker, _Request) -> [ {Key, retry} || Key <- Keys ].


%% Returns once the values are stored, or their owners have failed to answer.
-spec finish([roost_lease_source:part()], non_neg_integer(), load | reload, #request{}) -> ok.
finish(Parts, Micros, Kind, #request{timeout = Timeout, state = State} = Request) ->
    #state{view = View, agents = Agents} = State,
    Deadline = within(roost_deadline:in(Timeout)),
    AtOwners = maps:from_keys(lists:append([ Keys || #agent{keys = Keys} <- Agents ]), true),
    Here = [ {Ticket, Key, unstored(Outcome)}
             || {Ticket, Key, Outcome} <- Parts, not is_map_key(Key, AtOwners) ],
    roost_leases:finish(Here, Micros, Kind, Request#request{cache = View#view.store}),
    Outcomes = maps:from_list([ {Key, Outcome} || {_Ticket, Key, Outcome} <- Parts ]),
    lists:foreach(fun(Agent) -> send_outcomes(Agent, Outcomes, Micros) end, Agents),
    lists:foreach(fun(Agent) -> await_agent(Agent, Deadline) end, Agents).


send_outcomes(#agent{pid = Pid, keys = Keys}, Outcomes, Micros) ->
    InOrder = [ map_get(Key, Outcomes) || Key <- Keys ],
    Message = {finish, {sendable(InOrder), Micros}},
    spawn(erlang, send, [Pid, Message, [noconnect]]).


await_agent(#agent{task = Task, heartbeat = Heartbeat}, Deadline) ->
    roost_cluster_task:await(Task, Deadline, Heartbeat).


unstored({store, Value, _Options}) -> {pass_on, Value};
unstored(Outcome) -> Outcome.


sendable(Outcomes) ->
    case roost_term:wire_bytes(Outcomes, ?LARGEST_OUTCOMES) =< ?LARGEST_OUTCOMES of
        true -> Outcomes;
        false -> [ retry || _ <- Outcomes ]
    end.


-spec wait(roost_nif:acquired(), roost_deadline:deadline(), #request{}) ->
          roost_loader:outcome() | retry.
wait({wait, Ticket, Agent, _IsLate, _CacheId} = Wait, Deadline, #request{state = State}) ->
    Owner = case node(Agent) of
                Node when Node =:= node() -> local;
                Node -> Node
            end,
    Await = fun() -> wait_at(Owner, State#state.view, Wait, Deadline) end,
    roost_cycle:unless_cyclic({roost_cluster_remote, Agent, Ticket}, Await).


wait_at(Owner, View, Wait, Deadline) ->
    Address = roost_cluster_rpc:address(View),
    Ask = fun() ->
                  Timeout = roost_deadline:time_left(Deadline),
                  roost_cluster_remote:call(Owner, Address, {wait, Wait, Timeout}, infinity)
          end,
    Task = roost_cluster_task:start(Ask),
    case roost_cluster_task:await(Task, Deadline, roost_cluster_view:heartbeat(View, Owner)) of
        {ok, {ok, Outcome}} when Owner =:= local -> Outcome;
        {ok, {ok, Outcome}} ->
            case roost_partition_check:may_share(View, Outcome) of
                true -> Outcome;
                false -> retry
            end;
        {error, timeout} -> {error, timeout};
        _OwnerGone -> retry
    end.
