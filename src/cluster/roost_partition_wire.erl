%% @private
%% An operation or the outcome of a load, as another node has sent it. That node may run another
%% version, whose `#write{}' has fields added at its end, or lacks some there.
-module(roost_partition_wire).

-export([operation/1, outcome/1]).

-include("../base/roost_internal.hrl").


-spec operation(tuple() | atom()) -> roost_partition_owner:request().
operation(Operation) when element(1, Operation) =:= put_many ->
    setelement(3, Operation, write(element(3, Operation)));
operation(Operation) when tuple_size(Operation) >= 4, element(1, Operation) =/= take_turn ->
    setelement(4, Operation, write(element(4, Operation)));
operation(Operation) ->
    Operation.


-spec outcome(tuple() | retry) -> roost_loader:outcome() | retry.
outcome({store, Value, Write}) -> {store, Value, write(Write)};
outcome(Outcome) -> Outcome.


write(#write{} = Write) ->
    Write;
write(Other) ->
    Known = lists:sublist(tuple_to_list(Other), record_info(size, write)),
    list_to_tuple(Known ++ lists:nthtail(length(Known), tuple_to_list(#write{}))).
