%% @private
%% Compiles a template to a module whose `build/1' makes a value from the NIF's tuple of holes.
%% Its constants and the keys of its maps are then literals, which no read has to copy.
%%
%% `native/roost_codec/src/template/mod.rs' says how the holes are laid out.
-module(roost_builder).

-export([can_compile/0, load/2, forms/2]).

-define(AT, erl_anno:new(1)).

%% The VM builds a larger map by hashing every key.
-define(LARGEST_FLAT_MAP, 32).

%% The variables of the holes so far, latest first, and the number of the next variable.
-type holes() :: {[erl_parse:abstract_expr()], pos_integer()}.


%% A release need not have the `compiler' application.
-spec can_compile() -> boolean().
can_compile() ->
    code:ensure_loaded(compile) =:= {module, compile}.


%% It never purges, since that would have every process scanned. Code that someone deleted stays
%% as the module's old code.
-spec load(Number :: non_neg_integer(), roost_template:template()) -> {ok, module()} | error.
load(Number, Template) ->
    Module = list_to_atom("roost_builder_" ++ integer_to_list(Number)),
    case erlang:module_loaded(Module) of
        true -> {ok, Module};
        false -> compile_and_load(Module, Template)
    end.


compile_and_load(Module, Template) ->
    case compile:noenv_forms(forms(Module, Template), [binary, no_line_info]) of
        {ok, Module, Code} -> load_code(Module, Code);
        error -> error
    end.


load_code(Module, Code) ->
    case code:atomic_load([{Module, "", Code}]) of
        ok -> {ok, Module};
        {error, _Reasons} -> error
    end.


-spec forms(module(), roost_template:template()) -> [erl_parse:abstract_form()].
forms(Module, Template) ->
    {Value, {Holes, _Next}} = expression(Template, {[], 1}),
    Ignored = {var, ?AT, '_'},
    [{attribute, ?AT, module, Module},
     {attribute, ?AT, export, [{build, 1}]},
     {function, ?AT, build, 1, [clause(tuple([Ignored, Ignored | Holes]), Value)]}].


-spec expression(roost_template:template(), holes()) -> {erl_parse:abstract_expr(), holes()}.
expression(any, Holes) ->
    hole(Holes);
expression({const, Term}, Holes) ->
    {literal(Term), Holes};
expression({tuple, Parts}, Holes) ->
    {Elements, More} = lists:mapfoldl(fun expression/2, Holes, Parts),
    {tuple(Elements), More};
expression({map, Parts}, Holes) ->
    Keys = roost_nif:map_keys(Parts),
    InOrder = [ map_get(Key, Parts) || Key <- Keys ],
    {Values, More} = lists:mapfoldl(fun expression/2, Holes, InOrder),
    {map(lists:zip3(Keys, InOrder, Values)), More};
expression({list, Item}, Holes) ->
    {List, {Outer, Next}} = hole(Holes),
    {Value, {OfItem, Later}} = expression(Item, {[], Next}),
    Items = {call, ?AT, {remote, ?AT, literal(lists), literal(reverse)}, [List, literal([])]},
    {{lc, ?AT, Value, [{generate, ?AT, item_pattern(OfItem), Items}]}, {Outer, Later}};
expression({choice, Parts}, Holes) ->
    {Choice, {Outer, Next}} = hole(Holes),
    {Clauses, Later} = lists:mapfoldl(fun choice_clause/2, Next, lists:enumerate(Parts)),
    Wrapped = clause(tuple([literal(0), variable(Later)]), variable(Later)),
    Whole = clause({var, ?AT, '_'}, Choice),
    {{'case', ?AT, Choice, Clauses ++ [Wrapped, Whole]}, {Outer, Later + 1}}.


%% The compiler would make a map of the constants that come first, and add the other keys to that.
map(Fields) when length(Fields) =< ?LARGEST_FLAT_MAP ->
    {Constants, Others} = lists:partition(fun({_Key, Part, _Value}) -> is_const(Part) end, Fields),
    InOrder = Others ++ Constants,
    {map, ?AT, [ {map_field_assoc, ?AT, literal(Key), Value} || {Key, _, Value} <- InOrder ]};
map(Fields) ->
    Constants = maps:from_list([ {Key, constant_of(Part)} || {Key, Part, _Value} <- Fields ]),
    Updates = [ {map_field_exact, ?AT, literal(Key), Value}
                || {Key, Part, Value} <- Fields, not is_const(Part) ],
    {map, ?AT, literal(Constants), Updates}.


is_const({const, _Term}) -> true;
is_const(_Part) -> false.


constant_of({const, Term}) -> Term;
constant_of(_Part) -> [].


item_pattern([Only]) -> Only;
item_pattern(Holes) -> tuple(Holes).


choice_clause({Number, Part}, Next) ->
    case expression(Part, {[], Next}) of
        {Value, {[], Later}} -> {clause(literal(Number), Value), Later};
        {Value, {Holes, Later}} -> {clause(tuple([literal(Number) | Holes]), Value), Later}
    end.


hole({Holes, Next}) ->
    Variable = variable(Next),
    {Variable, {[Variable | Holes], Next + 1}}.


%% A template's size is bounded, and so is the number of these atoms.
variable(Number) -> {var, ?AT, list_to_atom("V" ++ integer_to_list(Number))}.


literal(Term) -> erl_parse:abstract(Term).


tuple(Elements) -> {tuple, ?AT, Elements}.


clause(Pattern, Body) -> {clause, ?AT, [Pattern], [], [Body]}.
