%% @private
%% The backend of `{role, client}' and of a hidden node. It holds no entries, and sends its calls to
%% a member. A disabled cache with `cluster' is a client that sends only its removals.
-module(roost_client).
-behaviour(roost_backend).

-export([call/2]).

-include("../cluster/roost_cluster.hrl").
-include("../base/roost_internal.hrl").

-import(roost_cluster_proxy, [is_sendable/1]).


-spec call(#view{}, roost_operation:operation()) -> term().
call(View, nodes) ->
    lists:usort([node() | forward(View, {operation, nodes}, [])]);
call(_View, sync) ->
    ok;
call(_View, pop) ->
    error;
call(View, {delete_where, Test, Spared}) ->
    Pick = fun(Keys) -> roost_walk:pick(Test, Keys) end,
    written(View, roost_cluster_proxy:call(View, {delete_where, Spared}, Pick, 0), 0);
call(#view{mode = Mode, store = Store} = View, Operation)
  when Mode =:= invalidate; not View#view.is_enabled ->
    _ = [ roost_invalidate:check(Operation) || Mode =:= invalidate ],
    Result = roost_disabled:call(Store, Operation),
    case removal(Operation) of
        none -> Result;
        Removal -> unless_failed(forward(View, {operation, Removal}, {error, unavailable}), Result)
    end;
call(View, {Name, Keys, #request{} = Request}) when Name =:= fetch; Name =:= fetch_many ->
    load(View, Name, Keys, Request);
call(View, {restore, Path, Options}) ->
    Put = fun(Steps) -> each_of(forward(View, {steps, Steps}, {error, unavailable}), Steps) end,
    Elsewhere = Options#{fill => none, existing => keep, put => Put},
    roost_import:restore(View#view.store, Path, Elsewhere);
call(View, Operation) when element(1, Operation) =:= update; element(1, Operation) =:= compute ->
    Make = fun(Step) -> received(View, Step, forward(View, {step, Step}, {error, unavailable})) end,
    roost_steps:run(Make, Operation);
call(_View, {fill, _Fun, _Write, _Replacing}) ->
    roost_partition:refuse_fill();
call(#view{store = Store} = View, Operation) ->
    case {roost_operation:access(Operation), is_sendable(Operation)} of
        {read, true} -> ask(View, Operation, miss(Store, Operation));
        {read, false} -> miss(Store, Operation);
        {_Write, true} -> ask(View, Operation, {error, unavailable});
        {_Write, false} -> too_large(View, Operation)
    end.


each_of({error, _} = Error, Steps) -> [ Error || _Step <- Steps ];
each_of(Results, _Steps) -> Results.


ask(View, Operation, Otherwise) ->
    received(View, Operation, forward(View, {operation, Operation}, Otherwise)).


received(View, Operation, Result) ->
    roost_partition_check:received(View, remote, Operation, Result).


miss(Store, Read) -> roost_disabled:call(Store, Read).


%% Under `invalidate' a write here means only that the members' copies are wrong.
removal({Name, _Subject, Spared} = Removal)
  when Name =:= delete; Name =:= delete_many; Name =:= delete_tag ->
    removal(roost_operation:classify(Removal), Spared);
removal({clear, _Spared} = Removal) ->
    Removal;
removal(Operation) ->
    removal(roost_operation:classify(Operation), nothing).


removal({Access, _Subject}, _Spared) when Access =:= read; Access =:= load; Access =:= restore ->
    none;
removal({Access, {key, Key}}, Spared) ->
    removal({Access, {keys, [Key]}}, Spared);
removal({_Access, {keys, Keys}}, Spared) ->
    {delete_many, lists:filter(fun roost_term:is_key/1, Keys), Spared};
removal({_Access, {tag, Tag}}, Spared) ->
    case roost_term:is_key(Tag) of
        true -> {delete_tag, Tag, Spared};
        false -> none
    end.


unless_failed(ok, Result) -> Result;
unless_failed(Error, _Result) -> Error.


%% As on a member, a value that can't be stored still removes the old one.
too_large(View, {put_many, Pairs, Write}) ->
    Results = [ {Key, call(View, {put, Key, Value, Write})} || {Key, Value} <- Pairs ],
    case [ {Key, Why} || {Key, {error, Why}} <- Results ] of
        [] -> ok;
        Failed -> batch_error(Failed)
    end;
too_large(View, Operation) ->
    Access = roost_operation:access(Operation),
    Removed = case roost_operation:is_replacing(Access) andalso removal(Operation) of
                  Nothing when Nothing =:= false; Nothing =:= none -> ok;
                  Removal -> forward(View, {operation, Removal}, {error, unavailable})
              end,
    case Access of
        remove -> unless_failed(Removed, roost_disabled:call(View#view.store, Operation));
        _ -> unless_failed(Removed, {error, too_large})
    end.


batch_error(Failed) ->
    case lists:keymember(unavailable, 2, Failed) of
        true -> {error, unavailable};
        false -> {error, {too_large, [ Key || {Key, too_large} <- Failed ]}}
    end.


%% As when an owner can't be reached, it loads without storing if no member can.
load(#view{store = Store} = View, Name, Keys, Request) ->
    #request{kind = Kind, loader = Loader, write = Write, timeout = Timeout} = Request,
    IsPrivate = roost_loader:is_private(Request),
    Load = {load, Kind, Keys, #{write => Write, timeout => Timeout, is_private => IsPrivate}},
    Callback = fun(Missing) -> roost_loader:invoke(Loader, Missing) end,
    case is_sendable(Load) andalso roost_cluster_proxy:call(View, Load, Callback, Timeout) of
        {ok, {ok, Values} = Result} ->
            case roost_partition_check:is_usable(View, remote, Values) of
                true -> Result;
                false -> roost_disabled:call(Store, {Name, Keys, Request})
            end;
        {ok, Error} ->
            Error;
        _TooLargeOrUnavailable ->
            roost_disabled:call(Store, {Name, Keys, Request})
    end.


forward(View, Request, Otherwise) ->
    case is_sendable(Request) of
        true when Otherwise =:= {error, unavailable} ->
            written(View, roost_cluster_proxy:call(View, Request, none, 0), ok);
        true -> or_else(roost_cluster_proxy:call(View, Request, none, 0), Otherwise);
        false -> {error, too_large}
    end.


or_else({ok, Result}, _Otherwise) -> Result;
or_else(_NoMember, Otherwise) -> Otherwise.


%% Where all nodes have the cache disabled, there is nobody to tell.
written(_View, {ok, Result}, _Alone) ->
    Result;
written(#view{is_enabled = false}, absent, Alone) ->
    Alone;
written(#view{store = Store}, _NoMember, _Alone) ->
    Hint = [ "; this node is not distributed" || not is_alive() ],
    What = ["reached no member, so its change may be lost" | Hint],
    roost_refresher:log(Store, call, unavailable, What),
    {error, unavailable}.
