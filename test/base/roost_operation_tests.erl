-module(roost_operation_tests).

-include_lib("eunit/include/eunit.hrl").


%% Dialyzer rejects an operation that is not in the type, but not one that has no clause.
each_operation_of_the_type_is_classified_test() ->
    {ok, Forms} = epp:parse_file(source(), []),
    Types = maps:from_list([ {Name, Type} || {attribute, _, type, {Name, Type, []}} <- Forms ]),
    [Clauses] = [ Clauses || {function, _, classify, 1, Clauses} <- Forms ],
    Classified = [ shape(Pattern) || {clause, _, [Pattern], _Guards, _Body} <- Clauses ],
    ?assertEqual(lists:usort(shapes(map_get(operation, Types), Types)), lists:usort(Classified)).


source() ->
    filename:join([filename:dirname(?FILE), "..", "..", "src", "base", "roost_operation.erl"]).


shapes({type, _, union, Members}, Types) ->
    lists:append([ shapes(Member, Types) || Member <- Members ]);
shapes({user_type, _, Name, []}, Types) ->
    shapes(map_get(Name, Types), Types);
shapes({type, Line, tuple, Elements}, _Types) ->
    [shape({tuple, Line, Elements})];
shapes(Atom, _Types) ->
    [shape(Atom)].


%% A catch-all has no shape, and fails here.
shape({tuple, _, [{atom, _, Name} | Args]}) -> {Name, length(Args)};
shape({atom, _, Name}) -> {Name, 0}.
