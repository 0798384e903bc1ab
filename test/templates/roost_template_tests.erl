%% The learner and the builder, against a model of how the NIF lays out holes.
-module(roost_template_tests).

-define(PROPER_NO_TRANS, true).
-include_lib("proper/include/proper.hrl").
-include_lib("eunit/include/eunit.hrl").

-import(roost_family_gen, [family/0, members/2, strays/2, odd_terms/0, is_identical/2]).
-import(roost_test_support, [property/3]).


what_was_learnt_or_widened_from_is_built_again_test_() ->
    Property = ?FORALL({One, Other}, {family(), family()}, is_built_again(One, Other)),
    property(?FUNCTION_NAME, 25, Property).


is_built_again(One, Other) ->
    Members = members(One, 48),
    Strays = strays(Members, odd_terms()),
    Others = members(Other, 48),
    Learnt = roost_template:learn(Members),
    Wider = roost_template:widen(Learnt, lists:sublist(Strays, 20)),
    Widest = roost_template:widen(Wider, Others),
    builds(Learnt, Members ++ fitting(Learnt, Strays)) andalso
    builds(Widest, Members ++ Others ++ lists:sublist(Strays, 20) ++ fitting(Wider, Strays)).


the_widest_templates_compile_test_() ->
    Row = fun(N) -> erlang:make_tuple(64, N) end,
    Map = fun(Size, Value) -> maps:from_keys(lists:seq(1, Size), Value) end,
    Makers = [fun(N) -> erlang:make_tuple(15, Row(N)) end, fun(N) -> Map(7, Map(64, N)) end],
    Families = [ lists:map(Make, lists:seq(1, 16)) || Make <- Makers ],
    [ {timeout, 60, ?_assert(builds(roost_template:learn(It), It))} || It <- Families ].


an_atom_too_long_for_a_module_is_left_to_a_hole_test() ->
    Long = list_to_atom(lists:duplicate(100, 16#8A9E)),
    Makers = [fun(N) -> {N, Long} end, fun(N) -> {row, #{Long => N}} end],
    Families = [ lists:map(Make, lists:seq(1, 16)) || Make <- Makers ],
    [ ?assert(builds(roost_template:learn(It), It)) || It <- Families ].


a_term_of_few_values_is_in_no_template_test() ->
    Token = <<"a token">>,
    Common = [ #{id => N, items => []} || N <- lists:seq(1, 64) ],
    Learnt = roost_template:learn(Common),
    [ ?assertEqual(nomatch, binary:match(term_to_binary(Template), Token))
      || Item <- [Token, {ok, Token}, #{Token => 1}],
         Few <- [lists:duplicate(15, #{id => Item, items => lists:duplicate(100, Item)})],
         Template <- [roost_template:learn(Few ++ Common), roost_template:widen(Learnt, Few)] ].


builds(Template, Values) ->
    {ok, Module, Code} = compile:forms(roost_builder:forms(roost_trial_builder, Template)),
    code:purge(Module),
    {module, Module} = code:load_binary(Module, "", Code),
    Build = fun(Value) -> Module:build(list_to_tuple([a, b | holes(Template, Value)])) end,
    lists:all(fun(Value) -> is_identical(Build(Value), Value) end, Values).


fitting(Template, Values) ->
    [ Value || Value <- Values, fits(Template, Value) ].


fits(Template, Value) ->
    try
        is_list(holes(Template, Value))
    catch
        error:_Misfit -> false
    end.


%% The last hole comes first. It fails if the term does not fit.
holes(any, Term) ->
    [Term];
holes({const, Term}, Term) ->
    [];
holes({tuple, Parts}, Tuple) ->
    Pairs = lists:zip(Parts, tuple_to_list(Tuple)),
    lists:foldl(fun({Part, Element}, Holes) -> holes(Part, Element) ++ Holes end, [], Pairs);
holes({map, Parts}, Map) when map_size(Parts) =:= map_size(Map) ->
    Add = fun(Key, Holes) -> holes(map_get(Key, Parts), map_get(Key, Map)) ++ Holes end,
    lists:foldl(Add, [], roost_nif:map_keys(Parts));
holes({list, Item}, List) ->
    [lists:map(fun(Term) -> alone_or_tuple(holes(Item, Term)) end, lists:reverse(List))];
holes({choice, Parts}, Term) ->
    case [ Numbered || {_, Part} = Numbered <- lists:enumerate(Parts), fits(Part, Term) ] of
        [{Number, Part} | _] -> [alone_or_tuple([Number | holes(Part, Term)])];
        [] when is_integer(Term); is_tuple(Term) -> [{0, Term}];
        [] -> [Term]
    end.


alone_or_tuple([Only]) -> Only;
alone_or_tuple(Holes) -> list_to_tuple(Holes).
