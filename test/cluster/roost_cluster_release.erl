%% Nodes that run one of several releases of an application, whose one module is a struct.
-module(roost_cluster_release).

-export([start/1, row/1, closure/0]).


%% The struct of release N has N fields.
start(Release) ->
    Peer = roost_cluster_nodes:start(),
    Fields = [ list_to_atom([$a + N]) || N <- lists:seq(1, Release) ],
    Struct = maps:put('__struct__', shop_row, maps:from_keys(Fields, nil)),
    Source = ["-module(shop_row).",
              "-export(['__struct__'/0, closure/0]).",
              lists:flatten(io_lib:format("'__struct__'() -> ~w.", [Struct])),
              "closure() -> fun() -> '__struct__'() end."],
    {ok, shop_row, Beam} = compile:forms(lists:map(fun parse/1, Source)),
    Load = fun() ->
                   {module, _} = code:load_binary(shop_row, "shop_row", Beam),
                   application:load({application, shop, [{modules, [shop_row]}]})
           end,
    ok = roost_cluster_nodes:on(Peer, Load),
    Peer.


parse(Text) ->
    {ok, Tokens, _End} = erl_scan:string(Text),
    {ok, Form} = erl_parse:parse_form(Tokens),
    Form.


row(Id) ->
    maps:put(b, Id, apply(shop_row, '__struct__', [])).


closure() ->
    apply(shop_row, closure, []).
