%% @private
%% The one check of a term that comes from another VM: whether it still means the same here.
-module(roost_portable).

-export([new/0, check/4, fields/1, trust/2, has_resource/1, explain/1]).

-export_type([known/0, source/0, cause/0]).

%% The keys of each module's struct, in the order that maps:keys/1 gives, and the checksum of each
%% module that has a closure. `none' is for a module that has no such thing.
-opaque known() :: #{module() | {md5, module()} => [atom()] | binary() | none | any}.

%% A file that this VM wrote, any other file, or a connected node.
-type source() :: this_vm | file | node.

-type cause() :: {struct, module()} | closure | regex | pid | ended_vm | resource | version.

-define(IS_LEAF(Term), (is_atom(Term) orelse is_number(Term) orelse is_binary(Term))).

%% In the second word of a reference that stands for a NIF's resource or an ETS table.
-define(RESOURCE_BIT, (1 bsl 17)).


-spec new() -> known().
new() -> #{}.


%% A loaded entry can be had again, so it is held to more than a written one.
-spec check(term(), roost_operation:kind(), source(), known()) -> {ok | cause(), known()}.
check(Term, Kind, Source, Known) ->
    try walk(Term, Known, {Kind, Source}) of
        ok -> {ok, Known}
    catch
        throw:{unknown, What} -> check(Term, Kind, Source, Known#{What => look_up(What)});
        throw:{left_out, Cause} -> {Cause, Known}
    end.


look_up({md5, Module}) ->
    case code:ensure_loaded(Module) of
        {module, Module} -> Module:module_info(md5);
        {error, _} -> none
    end;
look_up(Module) ->
    fields(Module).


%% Lets a module's structs pass, whatever their keys.
-spec trust(module(), known()) -> known().
trust(Module, Known) -> Known#{Module => any}.


-spec fields(module()) -> [atom()] | none.
fields(Module) ->
    try Module:'__struct__'() of
        Struct when is_map(Struct) -> maps:keys(Struct);
        _Other -> none
    catch
        _Class:_Reason -> none
    end.


known(What, Known) ->
    case Known of
        #{What := Fact} -> Fact;
        #{} -> throw({unknown, What})
    end.


walk([Leaf | Rest], Known, From) when ?IS_LEAF(Leaf) ->
    walk(Rest, Known, From);
walk([Head | Rest], Known, From) ->
    walk(Head, Known, From),
    walk(Rest, Known, From);
walk(#{'__struct__' := Module} = Struct, Known, From) when is_atom(Module) ->
    Fields = known(Module, Known),
    require(maps:keys(Struct) =:= Fields orelse Fields =:= any, {struct, Module}),
    walk(maps:values(Struct), Known, From);
walk(Map, Known, From) when is_map(Map) ->
    walk(maps:keys(Map), Known, From),
    walk(maps:values(Map), Known, From);
walk({re_pattern, _Groups, _IsUnicode, _UsesCrlf, Compiled} = Regex, _Known, _From)
  when is_reference(Compiled); is_binary(Compiled) ->
    require(runs(Regex), regex);
walk(Tuple, Known, From) when is_tuple(Tuple) ->
    walk(tuple_to_list(Tuple), Known, From);
walk(Fun, Known, From) when is_function(Fun) ->
    Info = maps:from_list(erlang:fun_info(Fun)),
    require(can_call(Info, known({md5, map_get(module, Info)}, Known)), closure),
    walk(map_get(env, Info), Known, From);
walk(Handle, _Known, From) when is_pid(Handle); is_port(Handle); is_reference(Handle) ->
    handle(Handle, From);
walk(Leaf, _Known, _From) when Leaf =:= []; ?IS_LEAF(Leaf) ->
    ok;
walk(Other, Known, From) ->
    walk([ Fields || {ok, Fields} <- [roost_term:fields(Other)] ], Known, From).


require(true, _Cause) -> ok;
require(false, Cause) -> throw({left_out, Cause}).


runs(Regex) ->
    try re:run(<<>>, Regex, [report_errors, {capture, none}]) of
        Result -> is_atom(Result)
    catch
        error:badarg -> false
    end.


can_call(#{type := local, new_uniq := Checksum}, OfModule) ->
    Checksum =:= OfModule;
can_call(#{module := Module, name := Name, arity := Arity}, _OfModule) ->
    erlang:function_exported(Module, Name, Arity).


%% All nodes without a name call themselves the same, and number their processes alike.
handle(Handle, {_Kind, Source})
  when not is_reference(Handle), node(Handle) =:= nonode@nohost, Source =/= this_vm ->
    throw({left_out, pid});
handle(Handle, {loaded, Source}) ->
    require(not is_resource(Handle), resource),
    require(is_of_running_vm(Handle, Source), ended_vm);
handle(_Handle, _Written) ->
    ok.


is_of_running_vm(Handle, Source) when node(Handle) =:= nonode@nohost ->
    Source =:= this_vm;
is_of_running_vm(Handle, _Source) when node(Handle) =:= node() ->
    creation(Handle) =:= erlang:system_info(creation);
is_of_running_vm(Handle, Source) ->
    %% The node that a file names may have been started again since.
    Source =/= file andalso lists:member(node(Handle), nodes(connected)).


creation(Handle) ->
    <<Creation:32, _Numbers/binary>> = identity(Handle),
    Creation.


is_resource(Handle) ->
    case identity(Handle) of
        <<_Creation:32, _First:32, Second:32, _/binary>> -> Second band ?RESOURCE_BIT =/= 0;
        _PidOrPort -> false
    end.


%% The end of the external format: the start of the VM that made it, and a reference's numbers.
identity(Handle) ->
    Encoded = term_to_binary(Handle),
    case Encoded of
        <<_Version, _Tag, Words:16, _/binary>> when is_reference(Handle) ->
            binary:part(Encoded, byte_size(Encoded), -4 * (Words + 1));
        _PidOrPort ->
            binary:part(Encoded, byte_size(Encoded), -4)
    end.


%% Whether a term holds something that works only on the node that made it.
-spec has_resource(term()) -> boolean().
has_resource([Leaf | Rest]) when ?IS_LEAF(Leaf) -> has_resource(Rest);
has_resource([Head | Rest]) -> has_resource(Head) orelse has_resource(Rest);
has_resource(Map) when is_map(Map) -> has_resource([maps:values(Map) | maps:keys(Map)]);
has_resource(Tuple) when is_tuple(Tuple) -> has_resource(tuple_to_list(Tuple));
has_resource(Fun) when is_function(Fun) -> has_resource(element(2, erlang:fun_info(Fun, env)));
has_resource(Term) -> is_reference(Term) andalso is_resource(Term).


-spec explain(cause()) -> unicode:chardata().
explain({struct, Module}) -> ["the struct ", roost_shape:of_module(Module), " has changed"];
explain(closure) -> "a function can't run here";
explain(regex) -> "a regex can't run here";
explain(pid) -> "a pid or a port would be taken for another process's";
explain(ended_vm) -> "a pid, a port or a reference is of a VM that has ended";
explain(resource) -> "a resource works only where it was made";
explain(version) -> "another version loaded them".
