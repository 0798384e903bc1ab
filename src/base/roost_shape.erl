%% @private
%% Describes terms for errors and logs, in the caller's language. Keys and values may be secret or
%% huge, so of those it tells only the shape.
-module(roost_shape).

-export([of_data/1, of_setting/1, of_reason/1, frame/1, code/1]).

%% Atoms that are likelier to be a mistaken result than a user's data.
-define(TAGS, [ok, error, nil, undefined, true, false, ignore, commit, put, keep, delete, noreply]).

-define(MOST_SHOWN, 6).

%% Spelling out an integer takes quadratic time, and can't be interrupted.
-define(HUGE, (1 bsl 128)).


-spec of_data(term()) -> unicode:chardata().
of_data(Term) -> tagged(Term, fun(Atom) -> lists:member(Atom, ?TAGS) end).


%% Of an exception or an exit, whose leading atom says what went wrong.
-spec of_reason(term()) -> unicode:chardata().
of_reason(#{'__exception__' := true, '__struct__' := Module}) when is_atom(Module) -> atom(Module);
of_reason(Term) -> tagged(Term, fun is_atom/1).


tagged(Term, IsShown) ->
    IsTuple = is_tuple(Term) andalso tuple_size(Term) > 0 andalso tuple_size(Term) =< ?MOST_SHOWN,
    case {is_atom(Term) andalso IsShown(Term), IsTuple andalso is_atom(element(1, Term)) andalso IsShown(element(1, Term))} of
        {true, _} -> atom(Term);
        {_, true} -> ["{", atom(element(1, Term)), lists:duplicate(tuple_size(Term) - 1, ", _"), "}"];
        _ -> kind(Term)
    end.


%% Of an option or a name: its atoms and numbers are shown.
-spec of_setting(term()) -> unicode:chardata().
of_setting(Tuple) when is_tuple(Tuple), tuple_size(Tuple) =< ?MOST_SHOWN ->
    ["{", lists:join(", ", [ plain(Part, "_") || Part <- tuple_to_list(Tuple) ]), "}"];
of_setting(Term) ->
    plain(Term, kind(Term)).


plain(Atom, _Otherwise) when is_atom(Atom) -> atom(Atom);
plain(Number, _Otherwise) when is_float(Number); is_integer(Number), Number < ?HUGE, Number > -?HUGE -> io_lib:write(Number);
plain(_Other, Otherwise) -> Otherwise.


kind(#{'__struct__' := Module}) when is_atom(Module) -> ["a %", atom(Module), "{} struct"];
kind(Map) when is_map(Map) -> "a map";
kind(Tuple) when is_tuple(Tuple) -> ["a tuple of ", count(tuple_size(Tuple), "element")];
kind(List) when length(List) >= 0 -> ["a list of ", count(length(List), "element")];
kind(List) when is_list(List) -> "an improper list";
kind(Fun) when is_function(Fun) -> ["a function of ", count(element(2, erlang:fun_info(Fun, arity)), "argument")];
kind(Atom) when is_atom(Atom) -> "an atom";
kind(Integer) when is_integer(Integer), (Integer >= ?HUGE orelse Integer =< -?HUGE) -> "a huge integer";
kind(Integer) when is_integer(Integer) -> "an integer";
kind(Float) when is_float(Float) -> "a float";
kind(Binary) when is_binary(Binary) -> "a binary";
kind(Bits) when is_bitstring(Bits) -> "a bitstring";
kind(Pid) when is_pid(Pid), node(Pid) =/= node() -> "a pid of another node";
kind(Pid) when is_pid(Pid) -> "a pid";
kind(Port) when is_port(Port) -> "a port";
kind(Reference) when is_reference(Reference) -> "a reference";
kind(_NewType) -> "a record".


count(1, Noun) -> ["1 ", Noun];
count(Count, Noun) -> [integer_to_list(Count), " ", Noun, "s"].


%% A line of a stacktrace, without the arguments that it may hold.
-spec frame(tuple()) -> unicode:chardata().
frame({Module, Function, Args, Location}) when is_list(Args) ->
    frame({Module, Function, length(Args), Location});
frame({Module, Function, Arity, Location}) ->
    Place = [ io_lib:format(" (~ts:~w)", [File, Line]) || {file, File} <- Location, {line, Line} <- Location ],
    [atom(Module), case is_elixir() of true -> "."; false -> ":" end, atom_to_list(Function), "/", integer_to_list(Arity), Place];
frame(_OfFun) ->
    "a function".


%% Text in which what stands between backticks is Erlang.
-spec code(unicode:chardata()) -> unicode:chardata().
code(Text) ->
    Parts = lists:enumerate(string:split(Text, "`", all)),
    IsElixir = is_elixir(),
    [ case IsElixir andalso Index rem 2 =:= 0 of true -> to_elixir(Part); false -> Part end || {Index, Part} <- Parts ].


to_elixir(Code) ->
    WithAtoms = re:replace(Code, "\\b(?!true|false)[a-z]\\w*", ":&", [global]),
    string:lowercase(re:replace(WithAtoms, "([a-z])([A-Z])", "\\1_\\2", [global, {return, list}])).


atom(Atom) ->
    case {is_elixir(), atom_to_list(Atom)} of
        {false, _} -> io_lib:write_atom(Atom);
        {true, "Elixir." ++ Alias} -> Alias;
        {true, Name} when Atom =:= nil; is_boolean(Atom) -> Name;
        {true, Name} -> [$: | case re:run(Name, "^[\\pL_][\\pL\\d_@]*[?!]?$", [unicode]) of nomatch -> io_lib:write_string(Name); _ -> Name end]
    end.


%% Goes by the nearest caller that is no part of Roost or OTP. Tail calls may have left none.
is_elixir() ->
    {current_stacktrace, Frames} = process_info(self(), current_stacktrace),
    case [ Module || {Module, _, _, _} <- Frames, not is_library(Module) ] of
        [Caller | _] -> is_elixir(atom_to_list(Caller));
        [] -> erlang:module_loaded('Elixir.Roost')
    end.


%% A script runs in a module that the compiler names.
is_elixir("Elixir." ++ _Alias) -> true;
is_elixir("elixir_compiler_" ++ _Number) -> true;
is_elixir(_Module) -> false.


is_library(Module) ->
    Module =:= telemetry orelse
    lists:member(Module, lists:flatmap(fun modules/1, [roost, kernel, stdlib]) -- ['Elixir.Roost']).


modules(Application) ->
    case application:get_key(Application, modules) of
        {ok, Modules} -> Modules;
        undefined -> []
    end.
