%% Generates families of similar terms, and strays that differ from a member in one place.
-module(roost_family_gen).

-export([family/0, members/2, strays/2, odd_terms/0, is_identical/2]).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").


%% A plan, and the seed of all that is made from it.
family() ->
    {container(3), noshrink(integer(1, 1 bsl 30))}.


container(Depth) ->
    Part = ?LAZY(plan(Depth - 1)),
    Parts = ?LET(Count, integer(1, 5), vector(Count, Part)),
    Padding = elements([0, 0, 3, 3, 3, 28, 31, 32] ++ [ N || Depth =:= 3, N <- [40, 59, 63, 70] ]),
    frequency([{4, {map, elements([atom, binary, integer, mixed, struct]), Padding, Parts}},
               {2, {tuple, Parts}},
               {1, {tuple, [{same, elements([ok, '$roost'])}, Part]}},
               {2, {list, Part}}]).


plan(0) ->
    Same = [0, 1, 0.0, nil, [], <<>>, <<"text">>, [a], {0, 0}, #{a => []}, {'$roost', plain, 0}],
    oneof([{same, elements(Same)}, elements([integer, text, enum])]);
plan(Depth) ->
    Part = ?LAZY(plan(Depth - 1)),
    frequency([{3, plan(0)},
               {3, container(Depth)},
               {1, {either, {same, nil}, container(Depth)}},
               {1, {either, Part, Part}}]).


members({Plan, Seed}, Count) ->
    rand:seed(exsplus, Seed),
    [ member(Plan) || _ <- lists:seq(1, Count) ].


member({same, Term}) -> Term;
member(integer) -> rand:uniform(300) - 3;
member(text) -> rand:bytes(rand:uniform(12));
member(enum) -> pick([<<"draft">>, <<"published">>, <<"withdrawn">>]);
member({either, One, Other}) -> member(pick([One, Other]));
member({tuple, Parts}) -> list_to_tuple(lists:map(fun member/1, Parts));
member({list, Item}) -> [ member(Item) || _ <- lists:seq(2, rand:uniform(4)) ];
member({map, struct, Padding, Parts}) ->
    (member({map, atom, Padding, Parts}))#{'__struct__' => key(atom, erlang:phash2(Parts, 99))};
member({map, Kind, Padding, Parts}) ->
    Filler = [ element(1 + N rem 2, {integer, {same, nil}}) || N <- lists:seq(1, Padding) ],
    Fields = lists:enumerate(Parts ++ Filler),
    maps:from_list([ {key(Kind, N), member(Part)} || {N, Part} <- Fields ]).


key(atom, N) -> binary_to_atom(key(binary, N));
key(binary, N) -> <<"field_", (integer_to_binary(N))/binary>>;
key(integer, N) -> N - 2;
key(mixed, N) -> key(element(1 + N rem 3, {atom, binary, integer}), N).


%% Three for each of the `Odd' terms.
strays(Members, Odd) ->
    [ stray(pick(Members), Term) || Term <- Odd, _ <- [1, 2, 3] ].


stray(Term, Odd) ->
    case rand:uniform(8) of
        1 -> Odd;
        2 -> nearly(Term, Odd);
        _ -> stray_within(Term, Odd)
    end.


stray_within(Map, Odd) when map_size(Map) > 0 ->
    maps:update_with(pick(maps:keys(Map)), fun(Value) -> stray(Value, Odd) end, Map);
stray_within(Tuple, Odd) when is_tuple(Tuple) ->
    list_to_tuple(stray_among(tuple_to_list(Tuple), Odd));
stray_within(List, Odd) when length(List) > 0 ->
    stray_among(List, Odd);
stray_within(Leaf, Odd) ->
    pick([Odd, Odd, nearly(Leaf, Odd)]).


stray_among([], Odd) ->
    [Odd];
stray_among(List, Odd) ->
    {Before, [Item | After]} = lists:split(rand:uniform(length(List)) - 1, List),
    Before ++ [stray(Item, Odd) | After].


nearly(Map, Odd) when map_size(Map) > 0 ->
    Key = pick(maps:keys(Map)),
    {Value, Rest} = maps:take(Key, Map),
    pick([Rest, Map#{Odd => Value}, Rest#{nearly(Key, Odd) => Value}]);
nearly(Tuple, Odd) when is_tuple(Tuple) -> erlang:append_element(Tuple, Odd);
nearly(List, Odd) when length(List) >= 0 -> List ++ Odd;
nearly(Integer, _Odd) when is_integer(Integer) -> float(Integer);
nearly(Float, _Odd) when is_float(Float) -> flip_sign(<<Float/float>>);
nearly(Binary, _Odd) when is_binary(Binary) -> <<Binary/binary, 0:1>>;
nearly(Atom, _Odd) when is_atom(Atom) -> atom_to_binary(Atom);
nearly(_Other, Odd) -> Odd.


flip_sign(<<Sign:1, Rest:63>>) ->
    <<Float/float>> = <<(1 - Sign):1, Rest:63>>,
    Float.


%% Terms of every type, and those that look like the holes of a choice or like a special answer.
odd_terms() ->
    Choices = [2, 3, {0, 1}, {0, {0, 1}}, {1}, {1, 1}, {2, a, b}, [{}], [{1, 2}]],
    Special = [{'$roost'},
               {'$roost', declined},
               {'$roost', plain, 1},
               {'$roost', 0, 1},
               {'$roost', roost_builder_0},
               {'$roost', roost_builder_0, 1, 2}],
    Choices ++ Special ++ [ roost_term_gen:build(Leaf, 0) || Leaf <- roost_term_gen:leaves() ].


pick(List) -> lists:nth(rand:uniform(length(List)), List).


%% `=:=' alone takes the two zeroes for one before OTP 27.
is_identical(A, B) ->
    A =:= B andalso term_to_binary(A, [deterministic]) =:= term_to_binary(B, [deterministic]).
