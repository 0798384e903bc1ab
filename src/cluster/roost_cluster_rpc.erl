%% @private
%% The client side of a request to another node, where roost_cluster_remote answers.
-module(roost_cluster_rpc).

-export([address/1, call/4, call_connected/3, is_connected/1]).

-export_type([address/0, answer/0]).

-include("roost_cluster.hrl").

-type address() :: {Name :: atom(), roost_cluster:mode() | any}.
-type answer() :: ok | {ok, term()} | {error, absent | incompatible | timeout | failed}.

-define(CALLER_CHECK_INTERVAL, 500).


-spec address(#view{}) -> address().
address(#view{name = Name, mode = Mode}) -> {Name, Mode}.


%% It may suspend the calling process for as long as the node is frozen. `absent' is for a node
%% without the cache or without Roost.
-spec call(node(), address(), roost_cluster_remote:request(), timeout()) -> answer().
call(Node, {Name, Mode}, Request, Timeout) ->
    Args = [?PROTOCOL, Name, Mode, Request],
    try
        case roost_cluster_task:caller() of
            Caller when is_pid(Caller), Timeout =:= infinity ->
                await(erpc:send_request(Node, roost_cluster_remote, serve, Args), Caller);
            _ ->
                erpc:call(Node, roost_cluster_remote, serve, Args, Timeout)
        end
    catch
        error:{exception, undef, [{roost_cluster_remote, serve, _, _} | _]} -> {error, absent};
        error:{erpc, timeout} -> {error, timeout};
        _Class:_Reason -> {error, failed}
    end.


%% As call/4, with no time limit and without connecting the node.
-spec call_connected(node(), address(), roost_cluster_remote:request()) -> answer().
call_connected(Node, Address, Request) ->
    case is_connected(Node) of
        true -> call(Node, Address, Request, infinity);
        false -> {error, failed}
    end.


%% A task whose caller was killed would otherwise wait for as long as the node is frozen.
await(Request, Caller) ->
    case erpc:wait_response(Request, ?CALLER_CHECK_INTERVAL) of
        {response, Answer} -> Answer;
        no_response ->
            case is_process_alive(Caller) of
                true -> await(Request, Caller);
                false -> exit(caller_gone)
            end
    end.


-spec is_connected(node()) -> boolean().
is_connected(Node) ->
    lists:member(Node, nodes(connected)).
