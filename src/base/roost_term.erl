%% @private
%% Sizes that a NIF can't see. Each walk stops at a limit, since a small term with shared parts
%% can unfold to terabytes when it is copied.
-module(roost_term).

-export([hidden_bytes/2, is_sendable/1, is_sendable/2, is_key/1, wire_bytes/2, fields/1]).

%% An upper bound for what one term and the word that points to it take on a heap.
-define(NODE_BYTES,      16).
-define(HANDLE_BYTES,    64).
-define(LARGEST_MESSAGE, (1 bsl 30)).

%% A term with more wire_bytes/2 than this can't pack into the 1 MiB of a key.
-define(LARGEST_KEY, (128 * 1024 * 1024)).

%% The most that a byte of the external format takes on a heap.
-define(HEAP_BYTES_PER_BYTE, 16).

%% Whether a term has a type that OTP 25 lacks, such as a native record.
-define(IS_NEW_TYPE(Term),
        not (is_atom(Term) orelse is_number(Term) orelse is_bitstring(Term) orelse
             is_list(Term) orelse is_tuple(Term) orelse is_map(Term) orelse is_function(Term) orelse
             is_reference(Term) orelse is_pid(Term) orelse is_port(Term))).

%% Up to this size one walk is enough.
-define(MODEST_BYTES, 65536).
-define(ANY_BYTES,    (1 bsl 58)).


%% The bytes that a term's closures, native records, bitstrings and bignums keep alive. Whether they
%% are over the limit must be the same for equal keys, so there a slice counts only for itself.
-spec hidden_bytes(term(), non_neg_integer()) -> non_neg_integer() | too_large.
hidden_bytes(Term, Limit) ->
    Modest = min(Limit, ?MODEST_BYTES),
    case measure(Term, {packed, kept}, Modest) of
        Bytes when Bytes =< Modest -> Bytes;
        _ ->
            case measure(Term, {packed, wire}, Limit) =< Limit of
                true -> measure(Term, {packed, kept}, ?ANY_BYTES);
                false -> too_large
            end
    end.


%% About the bytes of a term sent to another node; `Limit + 1' if there are more.
-spec wire_bytes(term(), non_neg_integer()) -> non_neg_integer().
wire_bytes(Term, Limit) ->
    measure(Term, wire, Limit).


measure(Term, How, Limit) ->
    try
        Limit - spend(Term, How, Limit)
    catch
        throw:over_limit -> Limit + 1
    end.


%% Whether a copy of the term is of a size that may be sent to another process.
-spec is_sendable(term()) -> boolean().
is_sendable(Term) ->
    is_sendable(Term, ?LARGEST_MESSAGE).


-spec is_sendable(term(), Bytes :: non_neg_integer()) -> boolean().
is_sendable(Term, Limit) ->
    measure(Term, sent, Limit) =< Limit.


%% False for a key or a tag that no cache can hold, and that it is not safe to hash or send.
-spec is_key(term()) -> boolean().
is_key(Term) ->
    wire_bytes(Term, ?LARGEST_KEY) =< ?LARGEST_KEY.


%% Subtracts the term's bytes from `Left'. They are counted as the term is `kept' whole, `sent' to a
%% process, put on the `wire', or `{packed, How}' by the NIF. The NIF counts most of a packed term
%% itself, and `How' applies to the parts that it can't see into.
spend(Term, How, Left) ->
    case Left - own_bytes(Term, How) of
        Rest when Rest >= 0 -> spend_parts(Term, How, Rest);
        _ -> throw(over_limit)
    end.


spend_parts([Head | Tail], How, Left) ->
    spend(Tail, How, spend(Head, How, Left));
spend_parts(Tuple, How, Left) when is_tuple(Tuple) ->
    spend_elements(Tuple, tuple_size(Tuple), How, Left);
spend_parts(Map, How, Left) when is_map(Map) ->
    maps:fold(fun(Key, Value, Rest) -> spend(Value, How, spend(Key, How, Rest)) end, Left, Map);
spend_parts(Fun, How, Left) when is_function(Fun) ->
    {env, Captured} = erlang:fun_info(Fun, env),
    spend(Captured, inside(How), Left);
spend_parts(Term, How, Left) when ?IS_NEW_TYPE(Term) ->
    case fields(Term) of
        {ok, Fields} -> spend(Fields, inside(How), Left - 2 * ?HANDLE_BYTES);
        error -> spend([], How, Left - ?HEAP_BYTES_PER_BYTE * erlang:external_size(Term))
    end;
spend_parts(_Leaf, _How, Left) ->
    Left.


inside({packed, How}) -> How;
inside(How) -> How.


%% The names and values of a native record's fields.
-spec fields(term()) -> {ok, [term()]} | error.
fields(Term) when ?IS_NEW_TYPE(Term) ->
    try
        Names = records:get_field_names(Term),
        {ok, lists:append([ [Name, records:get(Name, Term)] || Name <- Names ])}
    catch
        error:_NoRecord -> error
    end;
fields(_Term) ->
    error.


spend_elements(_Tuple, 0, _How, Left) ->
    Left;
spend_elements(Tuple, Index, How, Left) ->
    spend_elements(Tuple, Index - 1, How, spend(element(Index, Tuple), How, Left)).


own_bytes(Integer, _How) when is_integer(Integer), abs(Integer) >= 1 bsl 59 ->
    ?NODE_BYTES + erlang:external_size(Integer);
own_bytes(Bits, {packed, _}) when is_bitstring(Bits), not is_binary(Bits) -> byte_size(Bits);
own_bytes(_Term, {packed, _}) -> 0;
own_bytes(Bits, wire) when is_bitstring(Bits) -> ?NODE_BYTES + byte_size(Bits);
own_bytes(Bits, kept) when is_bitstring(Bits) ->
    %% A slice keeps its whole binary alive.
    <<Bytes:(bit_size(Bits) div 8)/binary, _/bitstring>> = Bits,
    ?HANDLE_BYTES + binary:referenced_byte_size(Bytes);
own_bytes(Term, _How)
  when is_bitstring(Term); is_function(Term); is_reference(Term); is_map(Term) ->
    ?HANDLE_BYTES;
own_bytes(_Term, _How) -> ?NODE_BYTES.
