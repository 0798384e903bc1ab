%% @private
%% The form in which an operation on one key, or the outcome of its load, travels to its owner.
%% A change of that form, as by a new field of `#write{}', needs a new version of the protocol.
-module(roost_partition_wire).

-export([encode/1, decode/1, encode_outcome/1, decode_outcome/1]).

-export_type([encoded/0, outcome/0]).

-include("../base/roost_internal.hrl").

-type encoded() :: {atom(), [term(), ...]}.
-type outcome() :: {store, roost:value(), tuple()} | roost_loader:outcome() | retry.


-spec encode(roost_partition_owner:request()) -> encoded().
encode({put, Key, Value, Write}) -> {put_with, [Key, Value | fields(Write)]};
encode({incr, Key, By, Write}) -> {incr, [Key, By, list_to_tuple(fields(Write))]};
encode({too_large, Key, add}) -> {too_large, [Key, put_new]};
encode({too_large, Key, restore}) -> {too_large, [Key, put_saved]};
encode({too_large, Key, _Access}) -> {too_large, [Key, put_with]};
encode(Operation) ->
    case tuple_to_list(Operation) of
        [Name, Key, Value, #write{} = Write | Rest] -> {Name, [Key, Value | fields(Write) ++ Rest]};
        [Name | Args] -> {Name, Args}
    end.


-spec decode(encoded()) -> roost_partition_owner:request().
decode({put_with, [Key, Value | Fields]}) -> {put, Key, Value, write(Fields)};
decode({incr, [Key, By, Fields]}) -> {incr, Key, By, write(tuple_to_list(Fields))};
decode({too_large, [Key, put_new]}) -> {too_large, Key, add};
decode({too_large, [Key, put_saved]}) -> {too_large, Key, restore};
decode({too_large, [Key, _Function]}) -> {too_large, Key, replace};
decode({Name, [Key, Value | Args]})
  when Name =:= put_new; Name =:= push; Name =:= swap; Name =:= put_saved ->
    {Fields, Rest} = lists:split(record_info(size, write) - 1, Args),
    list_to_tuple([Name, Key, Value, write(Fields) | Rest]);
decode({Name, Args}) -> list_to_tuple([Name | Args]).


-spec encode_outcome(roost_loader:outcome() | retry) -> outcome().
encode_outcome({store, Value, Write}) -> {store, Value, list_to_tuple(fields(Write))};
encode_outcome(Outcome) -> Outcome.


-spec decode_outcome(outcome()) -> roost_loader:outcome() | retry.
decode_outcome({store, Value, Fields}) -> {store, Value, write(tuple_to_list(Fields))};
decode_outcome(Outcome) -> Outcome.


fields(Write) -> tl(tuple_to_list(Write)).


write(Fields) -> list_to_tuple([write | Fields]).
