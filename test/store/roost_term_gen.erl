%% Generates recipes for terms of every kind. One recipe can be built in several ways that give
%% equal terms with different insides, which a cache has to take for the same key.
-module(roost_term_gen).

-export([recipe/0, leaves/0, build/2, has_native_records/0]).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").


recipe() ->
    ?SIZED(Size, recipe(Size)).


recipe(0) ->
    leaf();
recipe(Size) ->
    Part = ?LAZY(recipe(Size div 4)),
    Parts = ?LET(Count, integer(0, 4), vector(Count, Part)),
    frequency([{4, leaf()},
               {1, {tuple, Parts}},
               {1, {list, Parts, {term, []}}},
               {1, {list, Parts, Part}},
               {1, {map, oneof([0, 1, 30, 31, 32, 33, 70]), Parts}},
               {1, {closure, Part}} | if_records([{1, {record, elements([box, bag]), Parts}}])]).


if_records(Choices) ->
    case has_native_records() of
        true -> Choices;
        false -> []
    end.


has_native_records() ->
    list_to_integer(erlang:system_info(otp_release)) >= 29.


leaf() ->
    oneof([elements(leaves()),
           {term, oneof([integer(), largeint(), float(), atom(), list(byte())])},
           {term, ?LET({Bits, Offset}, {integer(0, 300), integer(-2, 2)}, (1 bsl Bits) + Offset)},
           {term, ?LET(Chars, resize(8, list(integer(256, 16#d7ff))), list_to_atom(Chars))},
           {bits, bits()}]).


bits() ->
    ?LET({Bytes, Copies, Extra},
         {list(byte()), elements([1, 1, 100]), oneof([0, integer(1, 7)])},
         <<(binary:copy(list_to_binary(Bytes), Copies))/binary, (length(Bytes)):Extra>>).


%% Terms that are easily taken for one another, and those that can't be generated.
leaves() ->
    Edges = [ Sign * ((1 bsl Bits) + Offset)
              || Sign <- [1, -1], Bits <- [7, 8, 16, 31, 32, 59, 63, 64], Offset <- [-1, 0] ],
    Plain = [0,
             1,
             1.0,
             0.0,
             negative_zero(),
             5.0e-324,
             1.7e308,
             float(1 bsl 64),
             1 bsl 3000,
             [],
             {},
             #{},
             '',
             a,
             nil,
             "a",
             [[]],
             [a | a],
             'é',
             '鳥',
             list_to_atom(lists:duplicate(255, 16#1f426)),
             fun lists:sort/1,
             fun lists:sort/2],
    Bits = [<<>>, <<0:1>>, <<0:7>>, <<0:8>>, <<0:9>>, <<1:1>>, <<"a">>, <<1:8000>>, <<1:8001>>],
    Terms = [ {term, Term} || Term <- Edges ++ Plain ],
    Records = [ {record, Name, Parts}
                || Name <- [box, bag], Parts <- [[], [{term, 1}], [{term, 1.0}]] ],
    Bitstrings = [ {bits, Bitstring} || Bitstring <- Bits ],
    Local = [ {local, Kind, Which}
              || Kind <- [pid, port, reference, alias, atomics, cache], Which <- [1, 2] ],
    Remote = [ {remote, Kind, Creation} || Kind <- [pid, port, reference], Creation <- [1, 2] ],
    Terms ++ if_records(Records) ++ Bitstrings ++ Local ++ Remote.


negative_zero() ->
    <<Zero/float>> = <<1:1, 0:63>>,
    Zero.


%% `Way' is 0, 1 or 2.
build({term, Term}, 0) ->
    Term;
build({term, Term}, _Way) ->
    binary_to_term(term_to_binary(Term));
build({bits, Bits}, Way) ->
    {Before, Size} = {element(Way + 1, {0, 3, 800}), bit_size(Bits)},
    <<_:Before, Slice:Size/bitstring, _/bitstring>> = << -1:Before, Bits/bitstring, -1:(Way * 5)>>,
    Slice;
build({tuple, Parts}, Way) ->
    list_to_tuple([ build(Part, Way) || Part <- Parts ]);
build({list, Parts, Tail}, Way) ->
    [ build(Part, Way) || Part <- Parts ] ++ build(Tail, Way);
build({map, Padding, Parts}, Way) ->
    Keys = [ build(Part, Way) || Part <- Parts ] ++ [ {padding, N} || N <- lists:seq(1, Padding) ],
    build_map([ {Key, [Key]} || Key <- Keys ], Way);
build({closure, Part}, Way) ->
    Captured = build(Part, Way),
    fun() -> Captured end;
build({record, Name, Parts}, Way) ->
    Fields = [ {list_to_atom([$a + N]), build(Part, Way)} || {N, Part} <- lists:enumerate(Parts) ],
    build({term, records:create(?MODULE, Name, Fields, #{is_exported => true})}, Way);
build({remote, Kind, Creation}, _Way) ->
    Node = <<119, 9, "elsewhere">>,
    binary_to_term(encode_remote(Kind, Node, Creation));
build({local, Kind, _Which} = Name, Way) ->
    case get(Name) of
        undefined -> put(Name, make(Kind));
        _Made -> ok
    end,
    build({term, get(Name)}, Way).


encode_remote(pid, Node, Creation) ->
    <<131, 88, Node/binary, 7:32, 0:32, Creation:32>>;
encode_remote(port, Node, Creation) ->
    <<131, 89, Node/binary, 7:32, Creation:32>>;
encode_remote(reference, Node, Creation) ->
    <<131, 90, 3:16, Node/binary, Creation:32, 7:32, 8:32, 9:32>>.


build_map(Pairs, 0) ->
    maps:from_list(Pairs);
build_map(Pairs, 1) ->
    lists:foldr(fun({Key, Value}, Map) -> Map#{Key => Value} end, #{}, Pairs);
build_map(Pairs, 2) ->
    Passing = [ {passing, N} || N <- lists:seq(1, 40) ],
    maps:without(Passing, maps:merge(maps:from_keys(Passing, 0), maps:from_list(Pairs))).


make(pid) -> spawn(fun() -> ok end);
make(port) -> open_port({spawn, "true"}, []);
make(reference) -> make_ref();
make(alias) -> alias();
make(atomics) -> atomics:new(1, []);
make(cache) -> roost:new().
