%% Checks with xref that no folder of src calls one above it, and that no circle of calls has more
%% than three modules.
%% Usage: escript .ci/layers.escript EBIN
-module(layers).

-export([main/1]).

-mode(compile).

%% From the bottom up. The public modules are in src itself.
-define(LAYERS, "base store templates fetch local protocol cluster lifecycle call src").

-define(LARGEST_CIRCLE, 3).


-spec main([string()]) -> ok.
main([Ebin]) ->
    Layers = maps:from_list(lists:map(fun layer/1, filelib:wildcard("src/**/*.erl"))),
    Calls = [ {From, To}
              || {From, To} <- calls(Ebin), is_map_key(From, Layers), is_map_key(To, Layers) ],
    Faults = upward(Calls, Layers) ++ circles(Calls),
    _ = [ io:format("~ts~n", [Fault]) || Fault <- Faults ],
    io:format("Layers: ~w faults in ~w calls between modules~n", [length(Faults), length(Calls)]),
    case Faults =:= [] andalso Calls =/= [] of
        true -> ok;
        false -> halt(1)
    end.


layer(Path) ->
    Module = list_to_atom(filename:basename(Path, ".erl")),
    Folder = filename:basename(filename:dirname(Path)),
    case lists:keyfind(Folder, 2, lists:enumerate(string:lexemes(?LAYERS, " "))) of
        false -> error({folder_in_no_layer, Path});
        Layer -> {Module, Layer}
    end.


calls(Ebin) ->
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    {ok, _Modules} = xref:add_directory(Xref, Ebin, [{warnings, false}]),
    {ok, Calls} = xref:q(Xref, "strict ME"),
    Calls.


upward(Calls, Layers) ->
    [ io_lib:format("~w calls ~w, which is in a folder above its own", [From, To])
      || {From, To} <- Calls, map_get(From, Layers) < map_get(To, Layers) ].


circles(Calls) ->
    Graph = digraph:new(),
    lists:foreach(fun(Call) -> add(Graph, Call) end, Calls),
    [ io_lib:format("These modules call each other in a circle: ~w", [lists:sort(Circle)])
      || Circle <- digraph_utils:strong_components(Graph), length(Circle) > ?LARGEST_CIRCLE ].


add(Graph, {From, To}) ->
    digraph:add_edge(Graph, digraph:add_vertex(Graph, From), digraph:add_vertex(Graph, To)).
