%% @private
%% The caller's end of a fetch from a partitioned cache. The loader runs here, while agents hold
%% its leases at the owners. As on one node, it ends its own loads before it waits for others'.
-module(roost_partition_fetch).

-export([fetch/1, fetch_many/2]).

-include("roost_cluster.hrl").
-include("roost_internal.hrl").

-record(fetch, {
          request :: #request{},
          %% Whether the loader takes one key or a list.
          kind :: one | many,
          attempt = first :: first | again | reload,
          found = #{} :: #{roost:key() => roost:value()},
          deadline = unset :: roost_fetch:deadline() | unset,
          patience = unset :: integer() | unset
         }).

-record(agent, {pid :: pid(), courier :: roost_cluster_courier:courier(), keys :: [roost:key()]}).

-define(LARGEST_SETTLEMENT, (1 bsl 30)).


-spec fetch(#request{}) -> {ok, roost:value()} | {error, term()}.
fetch(#request{cache = Cache, key = Key} = Request) ->
    View = roost_cluster_view:of_cache(Cache),
    case roost_cluster_outbox:is_storable(Key) andalso lookup_here(View, Request) of
        {ok, _Value} = Hit -> Hit;
        error -> fetch_one(View, #fetch{request = Request, kind = one, attempt = again});
        moved -> fetch_one(View, #fetch{request = Request, kind = one});
        false -> roost_fetch:continue(unshared, Request)
    end.


%% A hit on this node needs no agent.
lookup_here(View, #request{key = Key, refresh_after = infinity}) -> roost_partition_owner:run(View, {lookup, [Key]});
lookup_here(_View, _Request) -> moved.


fetch_one(View, #fetch{request = #request{key = Key}} = Fetch) ->
    case next_round(View, [Key], Fetch) of
        {ok, #{Key := Value}} -> {ok, Value};
        {error, _} = Error -> Error
    end.


-spec fetch_many([roost:key()], #request{}) -> {ok, #{roost:key() => roost:value()}} | {error, term()}.
fetch_many(Keys, #request{cache = Cache} = Request) ->
    {Storable, TooLarge} = lists:partition(fun roost_cluster_outbox:is_storable/1, Keys),
    Fetch = #fetch{request = Request, kind = many},
    run_round(roost_cluster_view:of_cache(Cache), lists:uniq(Storable), [ {Key, unshared} || Key <- TooLarge ], Fetch).


next_round(_View, [], #fetch{found = Found}) -> {ok, Found};
next_round(gone, _Keys, _Fetch) -> {error, stopped};
next_round(View, Keys, Fetch) -> run_round(View, Keys, [], Fetch).


run_round(View, Keys, Unshared, #fetch{found = Found} = Fetch) ->
    {Agents, Answers} = acquire(View, Keys, Fetch),
    {Acquired, Patience} = bear_with_moves(Unshared ++ Answers, Fetch#fetch.patience),
    Hits = maps:from_list([ {Key, Value} || {Key, {Tag, Value}} <- Acquired, Tag =:= ok orelse Tag =:= stale ]),
    Loaded = load(Agents, Acquired, Fetch),
    _ = [ refresh(Key, Fetch) || {Key, {stale, _Value}} <- Acquired ],
    case Loaded of
        {ok, Values} ->
            Next = Fetch#fetch{attempt = again, found = maps:merge(Found, maps:merge(Hits, Values)), patience = Patience},
            Waits = maps:groups_from_list(fun({_Key, Wait}) -> element(3, Wait) end,
                                          [ Answer || {_Key, {wait, _, _, _, _}} = Answer <- Acquired ]),
            await(View, maps:values(Waits), [ Key || {Key, moved} <- Acquired ], with_deadline(Next));
        {error, _} = Error ->
            Error
    end.


with_deadline(#fetch{deadline = unset, request = Request} = Fetch) -> Fetch#fetch{deadline = roost_fetch:deadline(Request)};
with_deadline(Fetch) -> Fetch.


%% Keys whose owner stays in doubt are loaded without being stored.
bear_with_moves(Answers, Patience) ->
    case lists:keymember(moved, 2, Answers) andalso roost_partition:pause(Patience) of
        false -> {Answers, unset};
        exhausted -> {[ {Key, case Answer of moved -> unshared; _ -> Answer end} || {Key, Answer} <- Answers ], unset};
        Until -> {Answers, Until}
    end.


%% One request to each owner. Gives the agents that hold leases, and an answer for every key.
acquire(View, Keys, Fetch) ->
    {Placed, Unplaced} = roost_partition:place(View, fun(Key) -> Key end, Keys),
    Deadline = roost_cluster_courier:deadline(),
    Started = [ {Node, Share, start(View, Node, Share, Fetch)} || {Node, Share} <- Placed ],
    {Agents, Answers} = lists:unzip([ collect(View, Request, Deadline) || Request <- Started ]),
    {lists:append(Agents), [ {Key, unreached(Why)} || {Key, Why} <- Unplaced ] ++ lists:append(Answers)}.


unreached(moved) -> moved;
unreached(unavailable) -> unshared.


start(View, Node, Keys, #fetch{request = #request{timeout = Timeout, refresh_after = Age, tags = Tags}, attempt = Attempt}) ->
    Alias = alias(),
    Order = #{
              keys => Keys,
              attempt => Attempt,
              timeout => Timeout,
              refresh_after => Age,
              tags => [ Tag || roost_cluster_outbox:is_storable(Tags), Tag <- Tags ],
              caller => self(),
              reply_to => Alias
             },
    Address = roost_cluster_remote:address(View),
    Ask = fun() -> roost_cluster_remote:call(Node, Address, {lease, Order#{courier => self()}}, infinity) end,
    {roost_cluster_courier:start(Ask), Alias}.


collect(View, {Node, Keys, {Courier, Alias}}, Deadline) ->
    Reply = roost_cluster_courier:await(Courier, Alias, Deadline),
    unalias(Alias),
    receive {Alias, _TooLate} -> ok after 0 -> ok end,
    case Reply of
        {interim, {Agent, Acquired}} ->
            Answers = lists:zip(Keys, Acquired),
            {[#agent{pid = Agent, courier = Courier, keys = [ Key || {Key, {load, _Ticket}} <- Answers ]}], Answers};
        {ok, {ok, Acquired}} when is_list(Acquired) ->
            {[], lists:zip(Keys, Acquired)};
        Failed ->
            Answer = unreached(roost_partition:failure(View, Node, Failed)),
            {[], [ {Key, Answer} || Key <- Keys ]}
    end.


load(Agents, Acquired, Fetch) ->
    Held = [ {Ticket, Key} || {Key, {load, Ticket}} <- Acquired ],
    case [ Key || {_Ticket, Key} <- Held ] ++ [ Key || {Key, unshared} <- Acquired ] of
        [] ->
            {ok, #{}};
        Keys ->
            {Outcome, Micros} = run(Keys, Held, Fetch),
            settle(Agents, Outcome, Micros div length(Keys)),
            result(Keys, Outcome, Fetch)
    end.


%% The outcome of either kind of loader, as that of a batch.
run(Keys, Held, #fetch{kind = many, request = Request}) ->
    roost_loader:run_batch(Keys, Request, Held);
run([Key], Held, #fetch{kind = one, request = Request}) ->
    case roost_loader:run(Request, Held) of
        {{store, Value, Options}, Micros} -> {{store, #{Key => Value}, Options}, Micros};
        {{ok, Value}, Micros} -> {{ok, #{Key => Value}}, Micros};
        Failed -> Failed
    end.


%% Nobody waits for the result of a reload.
result(_Keys, _Outcome, #fetch{attempt = reload}) ->
    {ok, #{}};
result(Keys, Outcome, _Fetch) ->
    case roost_loader:result(Outcome) of
        {ok, Map} -> {ok, maps:with(Keys, Map)};
        {error, _} = Error -> Error
    end.


%% Returns once the values are stored, or their owners have failed to answer.
settle(Agents, Outcome, Micros) ->
    Deadline = roost_cluster_courier:deadline(),
    Send = fun(#agent{pid = Pid, keys = Keys}) ->
                   Message = {?PROTOCOL, {settle, {sendable([ roost_fetch_many:part(Key, Outcome) || Key <- Keys ]), Micros}}},
                   spawn(erlang, send, [Pid, Message, [noconnect]])
           end,
    lists:foreach(Send, Agents),
    lists:foreach(fun(#agent{courier = Courier}) -> roost_cluster_courier:await(Courier, Deadline) end, Agents).


sendable(Outcomes) ->
    case roost_term:wire_bytes(Outcomes, ?LARGEST_SETTLEMENT) =< ?LARGEST_SETTLEMENT of
        true -> Outcomes;
        false -> [ retry || _ <- Outcomes ]
    end.


refresh(Key, #fetch{kind = many, request = #request{loader = Loader} = Request} = Fetch) ->
    OfOneKey = fun() -> roost_fetch_many:only(Key, Loader([Key])) end,
    refresh(Key, Fetch#fetch{kind = one, request = Request#request{key = Key, loader = OfOneKey}});
refresh(_Key, #fetch{request = Request}) ->
    roost_refresher:reload(Request, fun reload/1).


%% Runs in a process of the refresher. A reload is of no use without its lease.
reload(#request{cache = Cache, key = Key} = Request) ->
    Fetch = #fetch{request = Request, kind = one, attempt = reload},
    try acquire(roost_cluster_view:of_cache(Cache), [Key], Fetch) of
        {[_Agent] = Agents, Acquired} -> load(Agents, Acquired, Fetch);
        {[], _NotDue} -> ok
    catch
        error:badarg -> stopped
    end.


%% The keys that one agent holds are settled together, so one wait does for them all.
await(View, [], Again, Fetch) ->
    next_round(roost_cluster_view:renew(View), Again, Fetch);
await(View, [[{Key, Wait} | Siblings] | Waits], Again, #fetch{found = Found, kind = Kind} = Fetch) ->
    More = [ Sibling || {Sibling, _Wait} <- Siblings ] ++ Again,
    case wait(View, Wait, Fetch#fetch.deadline) of
        {ok, Value} -> await(View, Waits, More, Fetch#fetch{found = Found#{Key => Value}});
        absent when Kind =:= many -> await(View, Waits, More, Fetch);
        Nothing when Nothing =:= retry; Nothing =:= absent -> await(View, Waits, [Key | More], Fetch);
        Failure -> roost_loader:result(Failure)
    end.


wait(View, {wait, Ticket, Agent, _IsLate, _CacheId} = Wait, Deadline) ->
    Owner = case node(Agent) of Node when Node =:= node() -> local; Node -> Node end,
    Address = roost_cluster_remote:address(View),
    Request = {wait, Wait, roost_fetch:time_left(Deadline)},
    Ask = fun() -> roost_cluster_remote:call(Owner, Address, Request, infinity) end,
    Await = fun() ->
                    case roost_cluster_courier:await(roost_cluster_courier:start(Ask), Deadline) of
                        {ok, {ok, Outcome}} -> Outcome;
                        {error, timeout} -> {error, timeout};
                        _OwnerGone -> retry
                    end
            end,
    roost_cycle:unless_cyclic(Agent, Ticket, Await).
