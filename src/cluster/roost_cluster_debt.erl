%% @private
%% The nodes that may lack invalidations which ended with an earlier relay of a cache. Such a node
%% has a gap when it meets a later one. This is kept by name, to outlast the cache and the
%% application.
%%
%% Each node that was ever met has a persistent term of one word, which costs no global collection
%% to change.
-module(roost_cluster_debt).

-export([note_away/2, present/1, record/3, owe_all_but/2, is_owed/2, settle/2, connection/1]).

-export_type([connection/0]).

%% The connection that a farewell was sent on. For as long as that lasts, the farewell is not lost.
-type connection() :: integer() | none.


%% The node is owed nothing yet, but will be if a relay ends with writes that it could not send
%% there.
-spec note_away(atom(), node()) -> ok.
note_away(Name, Node) ->
    store(Name, Node, debt(Name, Node)).


%% The nodes that were settled with, and have not been away since.
-spec present(atom()) -> [node()].
present(Name) -> [ Node || {Node, present} <- known(Name) ].


%% A farewell covers only its own relay's writes, so two on different connections leave a debt.
-spec record(atom(), node(), connection()) -> ok.
record(Name, Node, Connection) ->
    case debt(Name, Node) of
        Earlier when Earlier =:= away; Earlier =:= Connection -> store(Name, Node, Connection);
        _Other -> store(Name, Node, none)
    end.


%% For a relay that has ended with writes, and could account only for these nodes.
-spec owe_all_but(atom(), [node()]) -> ok.
owe_all_but(Name, Nodes) ->
    Others = lists:usort(nodes() ++ [ Node || {Node, _Debt} <- known(Name) ]) -- Nodes,
    lists:foreach(fun(Node) -> store(Name, Node, none) end, Others).


-spec is_owed(atom(), node()) -> boolean().
is_owed(Name, Node) ->
    case debt(Name, Node) of
        away -> false;
        Connection -> Connection =:= none orelse Connection =/= connection(Node)
    end.


-spec settle(atom(), node()) -> ok.
settle(Name, Node) -> store(Name, Node, present).


-spec connection(node()) -> connection().
connection(Node) ->
    case lists:keyfind(Node, 1, erlang:nodes(connected, #{connection_id => true})) of
        {Node, #{connection_id := Id}} when is_integer(Id) -> Id;
        _ -> none
    end.


known(Name) ->
    [ {Node, Debt} || {{?MODULE, Of, Node}, Debt} <- persistent_term:get(), Of =:= Name ].


debt(Name, Node) ->
    case persistent_term:get({?MODULE, Name, Node}, away) of
        present -> away;
        Debt -> Debt
    end.


store(Name, Node, Debt) -> persistent_term:put({?MODULE, Name, Node}, Debt).
