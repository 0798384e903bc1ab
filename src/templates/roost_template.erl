%% @private
%% Finds what values have in common. It is pure: roost_learner brings the samples.
%%
%% Whatever a template holds outlives every entry. So a constant or a map's key is taken only if it
%% is short, and the values of many different keys have it.
-module(roost_template).

-export([learn/1, widen/2]).

-export_type([template/0]).

%% `any' is a hole. Any term fits a choice too, but one that fits none of its parts saves nothing.
-type template() :: any |
                    {const, term()} |
                    {map, #{term() => template()}} |
                    {tuple, [template()]} |
                    {list, Item :: template()} |
                    {choice, [template(), ...]}.

%% A part of a value, and the number of the value that it is in.
-type sample() :: {integer(), term()}.

%% How many values must share a constant or a shape.
-define(COMMON, 16).

%% The longest constant, in bytes. Before OTP 28, a module can hold no longer one.
-define(LONGEST_ATOM, 255).

-define(LONGEST_TEXT,     64).
-define(LARGEST_CONSTANT, 64).
-define(MOST_KEYS,        64).
-define(MOST_ELEMENTS,    64).
-define(MOST_CHOICES,     8).
-define(MOST_DEPTH,       10).
-define(LARGEST_TEMPLATE, 1024).

-define(IS_TEXT(Term), (is_binary(Term) andalso byte_size(Term) =< ?LONGEST_TEXT)).


%% The template of the values of different keys. Each of them fits it.
-spec learn([term(), ...]) -> template().
learn(Values) ->
    small_enough(fun(Depth) -> learn(lists:enumerate(Values), Depth) end, ?MOST_DEPTH).


%% As learn/1, but all that fitted `Template' fits too.
-spec widen(template(), [term(), ...]) -> template().
widen(Template, Values) ->
    small_enough(fun(Depth) -> widen(Template, lists:enumerate(Values), Depth) end, ?MOST_DEPTH).


small_enough(Learn, Depth) ->
    Template = Learn(Depth),
    case size_of(Template) =< ?LARGEST_TEMPLATE of
        true -> Template;
        false -> small_enough(Learn, Depth - 1)
    end.


size_of(any) -> 1;
size_of({const, Term}) -> 1 + erlang:external_size(Term) div 16;
size_of({map, Parts}) -> map_size(Parts) + size_of({tuple, maps:values(Parts)});
size_of({list, Item}) -> 1 + size_of(Item);
size_of({_TupleOrChoice, Parts}) -> 1 + lists:sum(lists:map(fun size_of/1, Parts)).


-spec learn([sample()], non_neg_integer()) -> template().
learn(Samples, Depth) ->
    case Depth > 0 andalso is_common(Samples) of
        true -> constant_or_parts(Samples, Depth);
        false -> any
    end.


constant_or_parts([{_Number, First} | _] = Samples, Depth) ->
    case is_constant(First) andalso all_are(First, Samples) of
        true -> {const, First};
        false -> by_shape([], Samples, Depth)
    end.


widen(_Template, _Samples, 0) ->
    any;
widen(Template, Samples, _Depth) when Template =:= any; Samples =:= [] ->
    Template;
widen({const, Term} = Template, Samples, Depth) ->
    case all_are(Term, Samples) of
        true -> Template;
        false -> learn(witnesses(Term) ++ Samples, Depth)
    end;
widen({choice, Parts}, Samples, Depth) ->
    as_choice(by_shape(Parts, Samples, Depth));
widen(Container, Samples, Depth) ->
    by_shape([Container], Samples, Depth).


%% These samples replace the values that a constant was learnt from.
witnesses(Term) ->
    [ {-Number, Term} || Number <- lists:seq(1, ?COMMON) ].


all_are(Term, Samples) ->
    lists:all(fun({_Number, Other}) -> Other =:= Term end, Samples).


%% The samples of one value are adjacent.
is_common(Samples) ->
    count_values(Samples, none, 0) >= ?COMMON.


count_values([{Number, _Term} | Rest], Number, Count) ->
    count_values(Rest, Number, Count);
count_values([{Number, _Term} | Rest], _Previous, Count) when Count < ?COMMON ->
    count_values(Rest, Number, Count + 1);
count_values(_Rest, _Previous, Count) ->
    Count.


%% Of numbers only 0 is a constant. Others that all samples share, such as a year or an id, tend to
%% move on. That also keeps out 0.0, which some releases of OTP can't tell from -0.0.
is_constant(Term) ->
    spend([Term], ?LARGEST_CONSTANT).


spend(_Terms, 0) ->
    false;
spend([], _Left) ->
    true;
spend([Atom | Rest], Left) when is_atom(Atom) ->
    is_short_atom(Atom) andalso spend(Rest, Left - 1);
spend([Leaf | Rest], Left) when Leaf =:= 0; Leaf =:= []; ?IS_TEXT(Leaf) ->
    spend(Rest, Left - 1);
spend([[Head | Tail] | Rest], Left) ->
    spend([Head, Tail | Rest], Left - 1);
spend([Tuple | Rest], Left) when tuple_size(Tuple) < Left ->
    spend(tuple_to_list(Tuple) ++ Rest, Left - 1);
spend([Map | Rest], Left) when map_size(Map) < Left ->
    spend(maps:keys(Map) ++ maps:values(Map) ++ Rest, Left - 1);
spend(_Other, _Left) ->
    false.


is_short_atom(Term) ->
    is_atom(Term) andalso byte_size(atom_to_binary(Term)) =< ?LONGEST_ATOM.


%% One part for each common shape, starting with the `Earlier' parts.
by_shape(Earlier, Samples, Depth) ->
    Groups = maps:groups_from_list(fun({_Number, Term}) -> shape(Term) end, Samples),
    Widened = [ widen_part(Part, maps:get(shape_of(Part), Groups, []), Depth) || Part <- Earlier ],
    Others = maps:without(lists:map(fun shape_of/1, Earlier), Groups),
    Learnt = [ learn_part(Shape, Group, Depth) || {Shape, Group} <- common_groups(Others) ],
    case Widened ++ Learnt of
        [Only] when length(Learnt) =:= map_size(Others) -> Only;
        Parts -> choice(Parts)
    end.


%% The largest shape comes first. Text is compared at each write, which pays only if most is common.
common_groups(Groups) ->
    Sized = [ {-length(Group), Shape, Group} || {Shape, Group} <- maps:to_list(Groups) ],
    Common = [ Entry || {_, Shape, Group} = Entry <- Sized, Shape =/= other, is_common(Group) ],
    Largest = lists:sublist(lists:keysort(1, Common), ?MOST_CHOICES),
    IsTextCommon = 4 * count_text(Largest) >= 3 * count_text(Sized),
    [ {Shape, Group} || {_, Shape, Group} <- Largest, IsTextCommon orelse not is_text(Shape) ].


count_text(Sized) ->
    lists:sum([ -Size || {Size, Shape, _Group} <- Sized, is_text(Shape) ]).


is_text({text, _Text}) -> true;
is_text(_Shape) -> false.


choice(Parts) ->
    case lists:sublist(lists:filter(fun saves/1, Parts), ?MOST_CHOICES) of
        [] -> any;
        Saving -> {choice, Saving}
    end.


as_choice({choice, _Parts} = Choice) -> Choice;
as_choice(Part) -> choice([Part]).


%% Whether the template holds anything that would otherwise be stored in a hole.
saves(any) -> false;
saves({const, Term}) -> not is_atom(Term) andalso Term =/= 0 andalso Term =/= [];
saves({tuple, Parts}) -> lists:any(fun(Part) -> Part =/= any end, Parts);
saves(_MapListOrChoice) -> true.


shape(Map) when map_size(Map) =< ?MOST_KEYS ->
    Keys = lists:sort(maps:keys(Map)),
    case lists:all(fun is_key/1, Keys) of
        true -> {map, Keys, struct_name(maps:get('__struct__', Map, none))};
        false -> other
    end;
shape(Tuple) when tuple_size(Tuple) =< ?MOST_ELEMENTS ->
    {tuple, tuple_size(Tuple)};
shape(List) when length(List) >= 0 ->
    list;
shape(Text) when ?IS_TEXT(Text) ->
    {text, Text};
shape(_Term) ->
    other.


%% The shape of the terms that fit a part.
shape_of({const, Term}) ->
    shape(Term);
shape_of({map, #{'__struct__' := {const, Name}} = Parts}) ->
    shape(Parts#{'__struct__' := Name});
shape_of({map, Parts}) ->
    shape(maps:map(fun(_Key, _Part) -> [] end, Parts));
shape_of({tuple, Parts}) ->
    {tuple, length(Parts)};
shape_of({list, _Item}) ->
    list.


is_key(Key) ->
    is_short_atom(Key) orelse ?IS_TEXT(Key) orelse (is_integer(Key) andalso abs(Key) < 1 bsl 24).


struct_name(Name) when is_atom(Name) -> Name;
struct_name(_Other) -> none.


%% All the samples have the shape.
learn_part(Shape, [{_Number, First} | _] = Samples, Depth) ->
    case is_constant(First) andalso all_are(First, Samples) of
        true -> {const, First};
        false -> learn_container(Shape, Samples, Depth - 1)
    end.


learn_container({map, Keys, _Name}, Samples, Depth) ->
    {map, maps:from_list([ {Key, learn(values_at(Key, Samples), Depth)} || Key <- Keys ])};
learn_container({tuple, Size}, Samples, Depth) ->
    {tuple, [ learn(elements_at(Index, Samples), Depth) || Index <- lists:seq(1, Size) ]};
learn_container(list, Samples, Depth) ->
    list_of(learn(items(Samples), Depth)).


widen_part({map, Parts}, Samples, Depth) ->
    {map, maps:map(fun(Key, Part) -> widen(Part, values_at(Key, Samples), Depth - 1) end, Parts)};
widen_part({tuple, Parts}, Samples, Depth) ->
    Widen = fun({Index, Part}) -> widen(Part, elements_at(Index, Samples), Depth - 1) end,
    {tuple, lists:map(Widen, lists:enumerate(Parts))};
widen_part({list, Item}, Samples, Depth) ->
    list_of(widen(Item, items(Samples), Depth - 1));
widen_part({const, Term}, Samples, Depth) ->
    learn_part(shape(Term), witnesses(Term) ++ Samples, Depth).


list_of(any) -> any;
list_of(Item) -> {list, Item}.


values_at(Key, Samples) ->
    [ {Number, map_get(Key, Map)} || {Number, Map} <- Samples ].


elements_at(Index, Samples) ->
    [ {Number, element(Index, Tuple)} || {Number, Tuple} <- Samples ].


items(Samples) ->
    [ {Number, Item} || {Number, List} <- Samples, Item <- List ].
