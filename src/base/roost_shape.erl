%% @private
%% Describes terms for errors and logs, in Elixir's syntax if the VM runs Elixir. Keys and values
%% may be secret or huge, so it shows only their shape.
-module(roost_shape).

-export([of_data/1, of_setting/1, of_reason/1, of_module/1, frame/1, form/1, one_of/1]).

%% Atoms that are likelier to be a mistaken result than a user's data.
-define(TAGS, [ok, error, nil, undefined, true, false, ignore, commit, put, keep, delete, noreply]).

-define(MOST_SHOWN, 6).

%% Spelling out an integer takes quadratic time, and can't be interrupted.
-define(HUGE, (1 bsl 128)).
-define(IS_HUGE(Integer), (Integer >= ?HUGE orelse Integer =< -?HUGE)).


-spec of_data(term()) -> unicode:chardata().
of_data(Term) -> tagged(Term, fun(Atom) -> lists:member(Atom, ?TAGS) end).


%% Describes the reason of an exception or an exit, whose leading atom says what went wrong.
-spec of_reason(term()) -> unicode:chardata().
of_reason(#{'__exception__' := true, '__struct__' := Module}) when is_atom(Module) -> atom(Module);
of_reason(Term) -> tagged(Term, fun is_atom/1).


tagged(Atom, IsShown) when is_atom(Atom) ->
    case IsShown(Atom) of
        true -> atom(Atom);
        false -> kind(Atom)
    end;
tagged(Tuple, IsShown) when is_atom(element(1, Tuple)), tuple_size(Tuple) =< ?MOST_SHOWN ->
    Tag = element(1, Tuple),
    case IsShown(Tag) of
        true -> ["{", atom(Tag), lists:duplicate(tuple_size(Tuple) - 1, ", _"), "}"];
        false -> kind(Tuple)
    end;
tagged(Term, _IsShown) ->
    kind(Term).


%% Writes the module of a struct, always in Elixir's syntax.
-spec of_module(module()) -> unicode:chardata().
of_module(Module) ->
    case atom_to_list(Module) of
        "Elixir." ++ Alias -> Alias;
        _Erlang -> atom(Module)
    end.


%% Describes an option or a name, and shows its atoms and numbers.
-spec of_setting(term()) -> unicode:chardata().
of_setting(Tuple) when is_tuple(Tuple), tuple_size(Tuple) =< ?MOST_SHOWN ->
    ["{", lists:join(", ", [ plain(Part, "_") || Part <- tuple_to_list(Tuple) ]), "}"];
of_setting(Term) ->
    plain(Term, kind(Term)).


plain(Atom, _Otherwise) when is_atom(Atom) -> atom(Atom);
plain(Float, _Otherwise) when is_float(Float) -> io_lib:write(Float);
plain(Integer, _Otherwise) when is_integer(Integer), not ?IS_HUGE(Integer) -> io_lib:write(Integer);
plain(_Other, Otherwise) -> Otherwise.


kind(#{'__struct__' := Module}) when is_atom(Module) -> ["a %", atom(Module), "{} struct"];
kind(Map) when is_map(Map) -> "a map";
kind(Tuple) when is_tuple(Tuple) -> ["a tuple of ", count(tuple_size(Tuple), "element")];
kind(List) when length(List) >= 0 -> ["a list of ", count(length(List), "element")];
kind(List) when is_list(List) -> "an improper list";
kind(Fun) when is_function(Fun) -> ["a function of ", count(arity(Fun), "argument")];
kind(Atom) when is_atom(Atom) -> "an atom";
kind(Integer) when is_integer(Integer), ?IS_HUGE(Integer) -> "a huge integer";
kind(Integer) when is_integer(Integer) -> "an integer";
kind(Float) when is_float(Float) -> "a float";
kind(Binary) when is_binary(Binary) -> "a binary";
kind(Bits) when is_bitstring(Bits) -> "a bitstring";
kind(Pid) when is_pid(Pid), node(Pid) =/= node() -> "a pid of another node";
kind(Pid) when is_pid(Pid) -> "a pid";
kind(Port) when is_port(Port) -> "a port";
kind(Reference) when is_reference(Reference) -> "a reference";
kind(_NewType) -> "a record".


arity(Fun) ->
    {arity, Arity} = erlang:fun_info(Fun, arity),
    Arity.


count(1, Noun) -> ["1 ", Noun];
count(Count, Noun) -> [integer_to_list(Count), " ", Noun, "s"].


%% A line of a stacktrace, without the arguments that it may hold.
-spec frame(tuple()) -> unicode:chardata().
frame({Module, Function, Args, Location}) when is_list(Args) ->
    frame({Module, Function, length(Args), Location});
frame({Module, Function, Arity, Location}) ->
    Place = [ io_lib:format(" (~ts:~w)", [File, Line])
              || {file, File} <- Location, {line, Line} <- Location ],
    Separator = case is_elixir() of
                    true -> ".";
                    false -> ":"
                end,
    [atom(Module), Separator, atom_to_list(Function), "/", integer_to_list(Arity), Place];
frame(_OfFun) ->
    "a function".


%% Writes a pattern. A string in it is the Erlang name of a variable.
-spec form(atom() | string() | tuple()) -> unicode:chardata().
form(Atom) when is_atom(Atom) ->
    atom(Atom);
form(Tuple) when is_tuple(Tuple) ->
    ["{", lists:join(", ", lists:map(fun form/1, tuple_to_list(Tuple))), "}"];
form(Variable) ->
    case is_elixir() of
        true -> 'Elixir.Macro':underscore(list_to_binary(Variable));
        false -> Variable
    end.


-spec one_of([atom() | string() | tuple(), ...]) -> unicode:chardata().
one_of(Forms) ->
    Written = lists:map(fun form/1, Forms),
    [lists:join(", ", lists:droplast(Written)), " or ", lists:last(Written)].


atom(Atom) ->
    case is_elixir() of
        true -> 'Elixir.Kernel':inspect(Atom);
        false -> io_lib:write_atom(Atom)
    end.


is_elixir() ->
    erlang:module_loaded(elixir).
