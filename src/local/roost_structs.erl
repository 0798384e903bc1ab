%% @private
%% Finds the Elixir structs that other code has stored, and whose fields this code does not define.
-module(roost_structs).

-export([new/0, filter/2, log/3]).

-export_type([check/0]).

-include_lib("kernel/include/logger.hrl").

-record(check, {
          %% The keys of each module's struct, in the order that maps:keys/1 gives.
          fields = #{} :: #{module() => [atom()] | none},
          %% How many entries were left out, by the first changed struct in each.
          left_out = #{} :: #{module() => pos_integer()}
         }).

-opaque check() :: #check{}.

-define(IS_LEAF(Term), (is_atom(Term) orelse is_number(Term) orelse is_binary(Term))).


-spec new() -> check().
new() -> #check{}.


%% Keeps the terms that hold no changed struct at any depth.
-spec filter([Term], check()) -> {[Term], check()}.
filter(Terms, Check) ->
    filter(Terms, [], Check).


filter([], Kept, Check) ->
    {lists:reverse(Kept), Check};
filter([Term | Rest] = Terms, Kept, #check{fields = Fields, left_out = LeftOut} = Check) ->
    try check(Term, Fields) of
        ok -> filter(Rest, [Term | Kept], Check)
    catch
        throw:{unknown, Module} ->
            filter(Terms, Kept, Check#check{fields = Fields#{Module => fields_of(Module)}});
        throw:{changed, Module} ->
            Count = maps:get(Module, LeftOut, 0) + 1,
            filter(Rest, Kept, Check#check{left_out = LeftOut#{Module => Count}})
    end.


%% A module that is gone, or is no longer a struct, defines no fields.
fields_of(Module) ->
    try Module:'__struct__'() of
        Struct when is_map(Struct) -> maps:keys(Struct);
        _Other -> none
    catch
        _Class:_Reason -> none
    end.


check([Leaf | Rest], Fields) when ?IS_LEAF(Leaf) ->
    check(Rest, Fields);
check([Head | Rest], Fields) ->
    check(Head, Fields),
    check(Rest, Fields);
check(#{'__struct__' := Module} = Struct, Fields) when is_atom(Module) ->
    Keys = maps:keys(Struct),
    case Fields of
        #{Module := Keys} -> check(maps:values(Struct), Fields);
        #{Module := _Others} -> throw({changed, Module});
        #{} -> throw({unknown, Module})
    end;
check(Map, Fields) when is_map(Map) ->
    check(maps:keys(Map), Fields),
    check(maps:values(Map), Fields);
check(Tuple, Fields) when is_tuple(Tuple) ->
    check(tuple_to_list(Tuple), Fields);
check(Fun, Fields) when is_function(Fun) ->
    {env, Captured} = erlang:fun_info(Fun, env),
    check(Captured, Fields);
check(_Leaf, _Fields) ->
    ok.


%% Says what was left out, if anything was. `Source' is where the entries came from.
-spec log(roost_nif:cache(), unicode:chardata(), check()) -> ok.
log(_Cache, _Source, #check{left_out = LeftOut}) when map_size(LeftOut) =:= 0 ->
    ok;
log(Cache, Source, #check{left_out = LeftOut}) ->
    Modules = [ roost_shape:of_module(Module) || Module <- lists:sort(maps:keys(LeftOut)) ],
    ?LOG_WARNING("Roost cache ~ts left out ~w entries of ~ts, "
                 "since these structs have changed: ~ts",
                 [roost_log:name(Cache),
                  lists:sum(maps:values(LeftOut)),
                  Source,
                  lists:join(", ", Modules)]).
