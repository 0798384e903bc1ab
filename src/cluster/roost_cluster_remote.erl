%% @private
%% Answers the requests of the caches of the same name on other nodes.
-module(roost_cluster_remote).

-export([call/4, serve/4, awaited_by/2]).

-export_type([request/0]).

-include("roost_cluster.hrl").

-type request() :: probe |
                   serve_client |
                   {confirm, [node()], Origin :: pid() | own, Visited :: [node()]} |
                   {keys, roost_walk:position()} |
                   {recent, Age :: integer()} |
                   {run, [tuple()], Expiry :: integer(), roost_partition_check:caller()} |
                   {lease, roost_partition_lease:order()} |
                   {wait, roost_nif:acquired(), timeout()} |
                   {awaited_by, pid(), roost_nif:ticket()}.


%% As roost_cluster_rpc:call/4, for a request that may be this node's to answer.
-spec call(local | node(), roost_cluster_rpc:address(), request(), timeout()) ->
          roost_cluster_rpc:answer().
call(local, {Name, Mode}, Request, _Timeout) ->
    serve(?PROTOCOL, Name, Mode, Request);
call(Node, Address, Request, Timeout) ->
    roost_cluster_rpc:call(Node, Address, Request, Timeout).


%% This is where a node of another protocol is turned away.
-spec serve(Protocol :: term(), atom(), roost_cluster:mode() | any, request()) ->
          ok | {ok, term()} | {error, absent | incompatible}.
serve(?PROTOCOL, any, any, {awaited_by, Pid, Ticket}) ->
    case roost_cycle:awaited_by(Pid, Ticket) of
        {_Module, Holder, Next} -> {ok, {Holder, Next}};
        undefined -> {ok, undefined}
    end;
serve(Protocol, Name, Mode, Request) ->
    case roost_store:info(Name) of
        {_Handle, #{is_client := true}} -> {error, absent};
        {Handle, #{cluster := Mode, id := Id}} when Protocol =:= ?PROTOCOL ->
            answer(Request, Id, roost_store:here(Handle));
        {_Handle, #{cluster := Other}} when Other =/= none -> {error, incompatible};
        _ -> {error, absent}
    end.


answer(probe, Id, Store) ->
    roost_cluster_sync:answer_probe(Id, Store);
answer({keys, Position}, Id, Store) ->
    case roost_cluster_view:find(Id) of
        gone -> {ok, roost_walk:page(Store, Position)};
        View -> {ok, roost_cluster:own_page(View, Position)}
    end;
answer({wait, Wait, Timeout}, _Id, Store) ->
    {ok, roost_partition_lease:wait(Store, Wait, Timeout)};
answer(Request, Id, _Store) ->
    case roost_cluster_view:find(Id) of
        gone -> {error, absent};
        View -> answer(Request, View)
    end.


answer({confirm, Nodes, Origin, Visited}, #view{id = Id} = View) ->
    unless_gone(Id, roost_cluster_sync:pass_on(View, Nodes, Origin, Visited));
answer(serve_client, #view{id = Id, relay = Relay} = View) ->
    roost_cluster:await_others(View),
    unless_gone(Id, Relay);
answer({recent, _Age} = Request, #view{relay = Relay}) ->
    {ok, roost_cluster_relay_client:ask(Relay, Request, infinity)};
answer({run, Requests, Expiry, Caller}, #view{peers = Peers} = View) ->
    %% A member that has met nobody takes all keys for its own. This was for an earlier start.
    case lists:all(fun({_Relay, Standing}) -> Standing =:= joining end, maps:values(Peers)) of
        true -> {ok, [ moved || _Request <- Requests ]};
        false -> run(Requests, Expiry, Caller, View)
    end;
answer({lease, Order}, View) ->
    {ok, roost_partition_lease:serve(View, Order)}.


run(Requests, Expiry, Caller, View) ->
    roost_partition_check:act_for(Caller),
    Keys = [ element(2, roost_partition_owner:classify(Request)) || Request <- Requests ],
    Ready = roost_partition_owner:await_keys(View, Keys),
    {ok, [ roost_partition_owner:run(Ready, Request, Expiry) || Request <- Requests ]}.


unless_gone(Id, Answer) ->
    case roost_cluster_view:find(Id) of
        gone -> {error, absent};
        _ -> {ok, Answer}
    end.


%% A step of the search for a cycle, which may lead through any cache. If it fails, the loads time
%% out.
-spec awaited_by(pid(), roost_nif:ticket()) -> roost_cycle:awaited() | undefined.
awaited_by(Pid, Ticket) when node(Pid) =:= node() ->
    roost_cycle:awaited_by(Pid, Ticket);
awaited_by(Pid, Ticket) ->
    Request = {awaited_by, Pid, Ticket},
    Ask = fun() -> roost_cluster_rpc:call_connected(node(Pid), {any, any}, Request) end,
    Task = roost_cluster_task:start(Ask),
    case roost_cluster_task:await(Task, roost_cluster_task:deadline(), none) of
        {ok, {ok, {Holder, Next}}} -> {?MODULE, Holder, Next};
        _ -> undefined
    end.
