%% @private
%% The nodes that may lack invalidations which ended with an earlier relay of a cache. Such a node has
%% a gap when it meets a later one. This is kept by name, to outlast the cache and the application.
-module(roost_cluster_debt).

-export([record/2, is_owed/2, settle/2, connection/1]).

-export_type([connection/0]).

%% The connection that a farewell was sent on. For as long as that lasts, the farewell is not lost.
-type connection() :: integer() | none.


%% An earlier debt stands, since a later farewell does not cover it.
-spec record(atom(), #{node() => connection()}) -> ok.
record(Name, Debts) -> store(Name, maps:merge(Debts, debts(Name))).


-spec is_owed(atom(), node()) -> boolean().
is_owed(Name, Node) ->
    case debts(Name) of
        #{Node := Connection} -> Connection =:= none orelse Connection =/= connection(Node);
        _ -> false
    end.


-spec settle(atom(), node()) -> ok.
settle(Name, Node) -> store(Name, maps:remove(Node, debts(Name))).


-spec connection(node()) -> connection().
connection(Node) ->
    case lists:keyfind(Node, 1, erlang:nodes(connected, #{connection_id => true})) of
        {Node, #{connection_id := Id}} when is_integer(Id) -> Id;
        _ -> none
    end.


debts(Name) -> persistent_term:get({?MODULE, Name}, #{}).


%% A change costs a global collection, but comes only after a relay has ended with a node behind.
store(Name, Debts) ->
    case debts(Name) of
        Debts -> ok;
        _ -> persistent_term:put({?MODULE, Name}, Debts)
    end.
