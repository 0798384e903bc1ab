%% @private
%% A relay's numbered invalidations. A peer that has applied them up to some number needs only those
%% after it. Each key is there once, under its latest number.
-module(roost_cluster_log).

-export([new/0, append/2, head/1, floor/1, trim/2, read/3]).
-export_type([log/0, seq/0, batch/0]).

-compile({no_auto_import, [floor/1]}).

-record(log, {
          by_seq :: ets:table(),
          by_item :: ets:table(),
          head = 0 :: seq(),
          %% Some up to this number are no longer here.
          floor = 0 :: seq(),
          bytes = 0 :: non_neg_integer()
         }).

-opaque log() :: #log{}.
%% -1 lies below every floor.
-type seq() :: -1 | non_neg_integer().
-type batch() :: [roost_cluster_outbox:item()] | lost.

%% What is kept for peers that are away or yet to come, and the most that a burst may take.
-define(HISTORY_BYTES, (16 * 1024 * 1024)).
-define(MOST_BYTES,    (256 * 1024 * 1024)).
-define(ROW_BYTES,     160).


-spec new() -> log().
new() -> #log{by_seq = ets:new(?MODULE, [ordered_set]), by_item = ets:new(?MODULE, [set])}.


%% `lost' stands for invalidations that could not be kept.
-spec append(roost_cluster_outbox:item() | lost, log()) -> log().
append(lost, #log{head = Head} = Log) ->
    (emptied(Log))#log{head = Head + 1, floor = Head + 1};
append(all, Log) ->
    insert(all, (emptied(Log))#log{floor = 0});
append(Item, Log) ->
    insert(Item, Log).


emptied(#log{by_seq = BySeq, by_item = ByItem} = Log) ->
    ets:delete_all_objects(BySeq),
    ets:delete_all_objects(ByItem),
    Log#log{bytes = 0}.


insert(Item, #log{by_seq = BySeq, by_item = ByItem, head = Head, bytes = Bytes} = Log) ->
    Added = case ets:lookup(ByItem, Item) of
                [{_Item, Earlier}] ->
                    ets:delete(BySeq, Earlier),
                    0;
                [] -> bytes(Item)
            end,
    ets:insert(ByItem, {Item, Head + 1}),
    ets:insert(BySeq, {Head + 1, Item}),
    Log#log{head = Head + 1, bytes = Bytes + Added}.


bytes(all) -> ?ROW_BYTES;
bytes(Item) -> ?ROW_BYTES + byte_size(Item).


-spec head(log()) -> seq().
head(#log{head = Head}) -> Head.


-spec floor(log()) -> seq().
floor(#log{floor = Floor}) -> Floor.


%% Drops the oldest past the bound. Those after `Sent' are still on their way to a healthy peer.
-spec trim(seq(), log()) -> log().
trim(Sent, #log{by_seq = BySeq, by_item = ByItem, bytes = Bytes} = Log)
  when Bytes > ?HISTORY_BYTES ->
    case ets:first(BySeq) of
        Seq when Seq =< Sent; Bytes > ?MOST_BYTES ->
            [{_Seq, Item}] = ets:take(BySeq, Seq),
            ets:delete(ByItem, Item),
            trim(Sent, Log#log{floor = Seq, bytes = Bytes - bytes(Item)});
        _ ->
            Log
    end;
trim(_Sent, Log) ->
    Log.


%% About `Bytes' of those after `From', and the number that they reach.
-spec read(seq(), pos_integer(), log()) -> {batch(), seq()}.
read(From, _Bytes, #log{floor = Floor}) when From < Floor -> {lost, Floor};
read(From, Bytes, Log) -> read(From, Bytes, Log, []).


read(From, Bytes, _Log, Items) when Bytes =< 0 ->
    {Items, From};
read(From, Bytes, #log{by_seq = BySeq, head = Head} = Log, Items) ->
    case ets:next(BySeq, From) of
        '$end_of_table' -> {Items, Head};
        Seq ->
            Item = ets:lookup_element(BySeq, Seq, 2),
            read(Seq, Bytes - bytes(Item), Log, [Item | Items])
    end.
