%% @private
%% Checks values on their way to and from an owner under `partition', where two releases may meet.
%%
%% An owner holds only those loaded entries that are right for its own code, and serves them only to
%% callers of its version. It holds any written entry, since that may be the only copy, and so each
%% reader checks what it gets.
-module(roost_partition_check).

-export([caller/0, caller_for_owner/1, act_for/1, is_same_version/1]).
-export([serve/3, for_caller/3, is_usable/3, received/4, may_share/2, struct_of/2]).

-export_type([caller/0]).

-include("roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-type caller() :: local | {remote, roost_origin:version()}.

%% How long the other nodes get to say how they define a struct.
-define(TIMEOUT, 500).

%% In the dictionary of a process that serves a caller on another node.
-define(CALLER, '$roost_remote_caller').


-spec caller() -> caller().
caller() ->
    case get(?CALLER) of
        undefined -> local;
        Caller -> Caller
    end.


%% For a request to another node. A member that serves a client passes on the client's version.
-spec caller_for_owner(#view{}) -> caller().
caller_for_owner(#view{version = Version}) ->
    case caller() of
        local -> {remote, Version};
        Client -> Client
    end.


-spec act_for(caller()) -> ok.
act_for(Caller) ->
    _ = [ put(?CALLER, Caller) || Caller =/= local ],
    ok.


-spec is_same_version(#view{}) -> boolean().
is_same_version(#view{version = Version}) ->
    lists:member(caller(), [local, {remote, Version}]).


%% Has `Perform' make an operation at its owner.
-spec serve(#view{}, roost_partition_owner:request(), fun(() -> term())) -> term().
serve(#view{store = Store, holds_foreign = Flag} = View, {take, Key}, Perform) ->
    %% `busy' has the caller read the value first, and so leave one that it can't use.
    case is_same_version(View) andalso atomics:get(Flag, 1) =:= 0 of
        true ->
            Perform();
        false ->
            _ = roost_store:call(Store, {delete, Key, written}),
            {error, busy}
    end;
serve(View, Request, Perform) ->
    case caller() of
        local -> received(View, local, Request, Perform());
        _Remote -> serve_remote(View, is_same_version(View), Request, Perform)
    end.


serve_remote(View, _IsSameVersion, {Read, Key}, Perform) when Read =:= lookup; Read =:= peek ->
    for_caller(View, Key, Perform());
serve_remote(View, false, {ttl, Key}, Perform) ->
    case written(View, Key) of
        {ok, _Value} -> Perform();
        error -> error
    end;
serve_remote(_View, false, {import, _, _, #write{kind = loaded}, _, _, _}, _Perform) ->
    {error, exists};
serve_remote(#view{store = Store} = View, IsSameVersion, Request, Perform) ->
    _ = [ roost_store:call(Store, {delete, element(2, Request), written})
          || not IsSameVersion, builds_on_value(element(1, Request)) ],
    _ = [ note_arrival(View, element(3, Request)) || stores_value(element(1, Request)) ],
    Perform().


builds_on_value(Name) -> lists:member(Name, [peek_version, incr, put_new]).


stores_value(Name) -> lists:member(Name, [put, put_new, push, put_intended, swap, import]).


%% This node's own reads go unchecked until a value has arrived that it can't use.
note_arrival(#view{holds_foreign = Flag} = View, Value) ->
    atomics:get(Flag, 1) =:= 1 orelse cause(View, Value, put) =:= ok orelse atomics:put(Flag, 1, 1).


%% What a caller on another node gets of a read that found something.
-spec for_caller(#view{}, roost:key(), Found) -> Found | {ok, roost:value()} | error.
for_caller(View, Key, {Hit, Value} = Found) when Hit =:= ok; Hit =:= stale ->
    case caller() =:= local orelse
         is_same_version(View) andalso not roost_portable:has_resource(Value) of
        true -> Found;
        false -> written(View, Key)
    end;
for_caller(_View, _Key, Other) ->
    Other.


written(#view{store = Store}, Key) ->
    case roost_walk:entries(Store, [Key]) of
        [Entry] when element(?KIND, Entry) =/= loaded -> {ok, element(2, Entry)};
        _LoadedOrMissing -> error
    end.


%% An operation's result, without the values that this node can't use.
-spec received(#view{}, local | remote, roost_partition_owner:request(), term()) -> term().
received(View, Owner, {Read, _Key}, {ok, Value} = Hit)
  when Read =:= lookup; Read =:= peek; Read =:= take ->
    case is_usable(View, Owner, Value) of
        true -> Hit;
        false -> error
    end;
received(View, Owner, {peek_version, _Key, _Token}, {ok, Value, Version} = Hit) ->
    case is_usable(View, Owner, Value) of
        true -> Hit;
        false -> {left_out, Version}
    end;
received(View, Owner, {get_many, _Keys}, #{} = Found) ->
    maps:filter(fun(_Key, Value) -> is_usable(View, Owner, Value) end, Found);
received(_View, _Owner, _Request, Result) ->
    Result.


%% A member that serves a client leaves this to the client.
-spec is_usable(#view{}, local | remote, roost:value()) -> boolean().
is_usable(#view{holds_foreign = Flag} = View, Owner, Value) ->
    Owner =:= local andalso atomics:get(Flag, 1) =:= 0 orelse caller() =/= local orelse
    passes(View, cause(View, Value, put)).


%% Whether a value that was loaded on another node may be stored here, or given to a waiter.
-spec may_share(#view{}, roost_loader:outcome() | retry) -> boolean().
may_share(View, {store, Value, _Write}) -> passes(View, cause(View, Value, loaded));
may_share(View, {ok, Value}) -> passes(View, cause(View, Value, loaded));
may_share(_View, _Failure) -> true.


cause(View, Value, Kind) ->
    cause(View, Value, Kind, roost_portable:new()).


%% Code may add keys to a struct on purpose. So one that differs from its module passes, unless it
%% may have come from a node whose module differs.
cause(#view{name = Name} = View, Value, Kind, Known) ->
    case roost_portable:check(Value, Kind, node, Known) of
        {{struct, Module} = Cause, More} ->
            Agreed = {ok, {roost_portable:fields(Module), 0}},
            Nodes = [node() | nodes(connected)],
            Answers = erpc:multicall(Nodes, ?MODULE, struct_of, [Name, Module], ?TIMEOUT),
            case lists:all(fun(Answer) -> agrees(Answer, Agreed) end, Answers) of
                true -> cause(View, Value, Kind, roost_portable:trust(Module, More));
                false -> Cause
            end;
        {Cause, _More} ->
            Cause
    end.


agrees({error, {exception, undef, _WithoutRoost}}, _Agreed) -> true;
agrees(Answer, Agreed) -> Answer =:= Agreed orelse Answer =:= {ok, absent}.


%% This node's fields of a struct, and whether its cache holds a value that it can't use.
-spec struct_of(atom(), module()) -> {[atom()] | none, 0 | 1} | absent.
struct_of(Name, Module) ->
    case roost_cluster_view:find_named(Name) of
        #view{holds_foreign = Flag} -> {roost_portable:fields(Module), atomics:get(Flag, 1)};
        gone -> absent
    end.


passes(_View, ok) ->
    true;
passes(#view{store = Store}, Cause) ->
    _ = roost_store:call_running(Store, {count, left_out, 1}),
    What = ["left out a value from another node, since ", roost_portable:explain(Cause)],
    roost_refresher:log(Store, call, Cause, What),
    false.
