%% @private
%% Both ends of a request to the cache of the same name on another node.
-module(roost_cluster_remote).

-export([address/1, call/4, serve/4, awaited_by/2, is_connected/1]).

-export_type([address/0, request/0]).

-include("roost_cluster.hrl").

-type address() :: {Name :: atom(), roost_cluster:mode() | any}.
-type request() :: probe |
                   {confirm, [node()]} |
                   {keys, roost_walk:position()} |
                   {invalidate, node(), roost_cluster_log:batch()} |
                   {run, [roost_partition_wire:encoded()], Expiry :: integer()} |
                   {lease, roost_partition_lease:order()} |
                   {wait, roost_nif:acquired(), timeout()} |
                   {awaited_by, pid(), roost_nif:ticket()}.

-define(CALLER_CHECK_INTERVAL, 500).


-spec address(#view{}) -> address().
address(#view{name = Name, mode = Mode}) -> {Name, Mode}.


%% It may suspend the calling process for as long as the node is frozen. `absent' is for a node
%% without the cache or without Roost.
-spec call(local | node(), address(), request(), timeout()) ->
          ok | {ok, term()} | {error, absent | incompatible | timeout | failed}.
call(local, {Name, Mode}, Request, _Timeout) ->
    serve(?PROTOCOL, Name, Mode, Request);
call(Node, {Name, Mode}, Request, Timeout) ->
    try
        case Timeout =:= infinity andalso roost_cluster_task:caller() of
            Caller when is_pid(Caller) -> await(erpc:send_request(Node, ?MODULE, serve, [?PROTOCOL, Name, Mode, Request]), Caller);
            _ -> erpc:call(Node, ?MODULE, serve, [?PROTOCOL, Name, Mode, Request], Timeout)
        end
    catch
        error:{exception, undef, [{?MODULE, serve, _, _} | _]} -> {error, absent};
        error:{erpc, timeout} -> {error, timeout};
        _Class:_Reason -> {error, failed}
    end.


%% A task whose caller was killed would otherwise wait for as long as the node is frozen.
await(Request, Caller) ->
    case erpc:wait_response(Request, ?CALLER_CHECK_INTERVAL) of
        {response, Answer} -> Answer;
        no_response -> is_process_alive(Caller) orelse exit(caller_gone), await(Request, Caller)
    end.


%% Every version of Roost has this function.
-spec serve(Protocol :: term(), atom(), roost_cluster:mode() | any, request()) -> ok | {ok, term()} | {error, absent | incompatible}.
serve(?PROTOCOL, any, any, {awaited_by, Pid, Ticket}) ->
    {ok, case roost_cycle:awaited_by(Pid, Ticket) of {_Module, Holder, Next} -> {Holder, Next}; undefined -> undefined end};
serve(Protocol, Name, Mode, Request) ->
    case roost_store:info(Name) of
        {Handle, #{cluster := Mode, id := Id}} when Protocol =:= ?PROTOCOL -> answer(Request, Id, roost_store:here(Handle));
        {_Handle, #{cluster := Other}} when Other =/= none -> {error, incompatible};
        _ -> {error, absent}
    end.


answer(probe, Id, Store) ->
    roost_cluster:answer_probe(Id, Store);
answer({invalidate, From, Batch}, _Id, Store) ->
    roost_cluster_outbox:apply(Store, From, Batch);
answer({keys, Position}, _Id, Store) ->
    {ok, roost_walk:page(Store, Position)};
answer({wait, Wait, Timeout}, _Id, Store) ->
    {ok, roost_partition_lease:wait(Store, Wait, Timeout)};
answer(Request, Id, _Local) ->
    case {Request, roost_cluster_view:find(Id)} of
        {_, gone} -> {error, absent};
        {{confirm, Nodes}, View} -> unless_gone(Id, roost_cluster:confirm(View, Nodes));
        {{run, Operations, Expiry}, View} -> {ok, [ roost_partition_owner:run(View, roost_partition_wire:decode(Operation), Expiry) || Operation <- Operations ]};
        {{lease, Order}, View} -> {ok, roost_partition_lease:serve(View, Order)}
    end.


unless_gone(Id, Answer) ->
    case roost_cluster_view:find(Id) of
        gone -> {error, absent};
        _ -> {ok, Answer}
    end.


%% A step of the search for a cycle, which may lead through any cache. If it fails, the loads time out.
-spec awaited_by(pid(), roost_nif:ticket()) -> roost_cycle:awaited() | undefined.
awaited_by(Pid, Ticket) when node(Pid) =:= node() ->
    roost_cycle:awaited_by(Pid, Ticket);
awaited_by(Pid, Ticket) ->
    Ask = fun() -> is_connected(node(Pid)) andalso call(node(Pid), {any, any}, {awaited_by, Pid, Ticket}, infinity) end,
    case roost_cluster_task:await(roost_cluster_task:start(Ask), roost_cluster_task:deadline(), none) of
        {ok, {ok, {Holder, Next}}} -> {?MODULE, Holder, Next};
        _ -> undefined
    end.


-spec is_connected(node()) -> boolean().
is_connected(Node) ->
    lists:member(Node, nodes(connected)).
