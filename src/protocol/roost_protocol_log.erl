%% @private
%% The invalidations of one origin, in numbered chunks. Whoever has applied it up to some position
%% needs only the chunks after that.
-module(roost_protocol_log).

-export([new/0, at/1, lost/1, append/3, close/1, position/1, last_at/1]).
-export([read/4, read_all/2, add/4, items_after/3, items_since/2, trim/3, cut/2]).

-export_type([log/0, item/0, position/0, delta/0]).

%% A key or a tag in the external format, or a `clear'.
-type item() :: binary() | all.
-type seq() :: non_neg_integer().
-type position() :: {seq(), IsClosed :: boolean()}.
-type time() :: integer().

%% A part of a log as it is sent. Times travel as ages, so clocks need not agree, and a delay only
%% makes an invalidation look newer than it is.
-type delta() :: #{
                   to := position(),
                   chunks := [{seq(), Age :: integer(), [item()]}],
                   omitted => {UpTo :: seq(), AgeOfLast :: integer()},
                   atom() => term()
                  }.

-define(LONG_AGO, (-1 bsl 58)).

-record(chunk, {seq :: seq(), at :: time(), items :: [item()], bytes :: pos_integer()}).
-record(log, {
          %% Latest first.
          chunks = [] :: [#chunk{}],
          head = 0 :: seq(),
          is_closed = false :: boolean(),
          %% The last chunk that is no longer here.
          floor = 0 :: seq(),
          floor_at = ?LONG_AGO :: time(),
          bytes = 0 :: non_neg_integer(),
          %% How much more is to be added before the log is searched for duplicates again.
          until_search = 0 :: integer()
         }).

-opaque log() :: #log{}.

-define(ITEM_BYTES,  160).
-define(CHUNK_BYTES, (256 * 1024)).


-spec new() -> log().
new() -> #log{}.


%% Makes an empty log at a position, for a reader that has applied that much.
-spec at(position()) -> log().
at({Head, IsClosed}) -> #log{head = Head, floor = Head, is_closed = IsClosed}.


%% Makes the log of an origin that crashed at that time, and so lost some of its invalidations.
-spec lost(time()) -> log().
lost(At) ->
    #log{head = 1 bsl 58, floor = 1 bsl 58, floor_at = At, is_closed = true}.


%% `lost' stands for invalidations that could not be kept.
-spec append([item() | lost], time(), log()) -> log().
append([], _Now, Log) ->
    Log;
append(Items, Now, #log{head = Head} = Log) ->
    case lists:member(lost, Items) of
        true ->
            omit(Head + 1, Now, Log);
        false ->
            {First, Rest} = split(Items, ?CHUNK_BYTES, []),
            append(Rest, Now, push(Head + 1, Now, First, Log))
    end.


split([Item | Rest], Room, Taken) when Room > 0 ->
    split(Rest, Room - size_of(Item), [Item | Taken]);
split(Rest, _Room, Taken) ->
    {Taken, Rest}.


push(Seq, At, Items, #log{chunks = Chunks, bytes = Bytes} = Log) ->
    Chunk = chunk(Seq, At, Items),
    Log#log{
      chunks = [Chunk | Chunks],
      head = Seq,
      bytes = Bytes + Chunk#chunk.bytes,
      until_search = Log#log.until_search - Chunk#chunk.bytes
     }.


chunk(Seq, At, Items) ->
    #chunk{seq = Seq, at = At, items = Items, bytes = lists:sum(lists:map(fun size_of/1, Items))}.


size_of(all) -> ?ITEM_BYTES;
size_of(Item) -> ?ITEM_BYTES + byte_size(Item).


omit(Seq, At, #log{is_closed = IsClosed}) ->
    #log{head = Seq, floor = Seq, floor_at = At, is_closed = IsClosed}.


-spec close(log()) -> log().
close(Log) -> Log#log{is_closed = true}.


-spec position(log()) -> position().
position(#log{head = Head, is_closed = IsClosed}) -> {Head, IsClosed}.


-spec last_at(log()) -> time().
last_at(#log{chunks = [#chunk{at = At} | _]}) -> At;
last_at(#log{floor_at = At}) -> At.


%% Gives about one chunk of what follows a position, and omits what is older than `Since'.
-spec read(position(), Since :: time(), Now :: time(), log()) -> delta().
read({From, _IsClosed}, Since, Now, Log) ->
    read(From, Since, ?CHUNK_BYTES, Now, Log).


-spec read_all(Now :: time(), log()) -> delta().
read_all(Now, #log{bytes = Bytes} = Log) ->
    read(0, ?LONG_AGO, Bytes + 1, Now, Log).


read(From, Since, Room, Now, #log{head = Head} = Log) ->
    {Omitted, Chunks} = chunks_after(From, Since, Log),
    {Taken, Rest} = take(Chunks, Room, []),
    To = case {Taken, Rest} of
             {_, []} -> {Head, Log#log.is_closed};
             {[#chunk{seq = Last} | _], _} -> {Last, false}
         end,
    Aged = [ {Seq, Now - At, Items} || #chunk{seq = Seq, at = At, items = Items} <- Taken ],
    Delta = #{to => To, chunks => lists:reverse(Aged)},
    case Omitted of
        {Seq, At} -> Delta#{omitted => {Seq, Now - At}};
        none -> Delta
    end.


%% Gives the chunks oldest first, and the last one that is left out.
chunks_after(From, Since, #log{chunks = Chunks, floor = Floor, floor_at = FloorAt}) ->
    IsWanted = fun(#chunk{seq = Seq, at = At}) -> Seq > From andalso At >= Since end,
    {Wanted, Earlier} = lists:splitwith(IsWanted, Chunks),
    Omitted = case Earlier of
                  [#chunk{seq = Seq, at = At} | _] when Seq > From -> {Seq, At};
                  _ when Floor > From -> {Floor, FloorAt};
                  _ -> none
              end,
    {Omitted, lists:reverse(Wanted)}.


take([#chunk{bytes = Bytes} = Chunk | Rest], Room, Taken) when Room > 0 ->
    take(Rest, Room - Bytes, [Chunk | Taken]);
take(Rest, _Room, Taken) ->
    {Taken, Rest}.


%% Gives the items of a part that are new and not older than `Since', with `lost' if any are
%% missing.
-spec add(delta(), Since :: time(), Now :: time(), log()) ->
          {[item()] | {lost, [item()]}, log()}.
add(#{to := To}, _Since, _Now, #log{head = Head, is_closed = IsClosed} = Log)
  when To =< {Head, IsClosed} ->
    {[], Log};
add(#{omitted := {Seq, Age}} = Delta, Since, Now, #log{head = Head} = Log) when Seq > Head ->
    {Items, Longer} = add_chunks(Delta, Since, Now, omit(Seq, Now - Age, Log)),
    case Now - Age >= Since of
        true -> {{lost, Items}, Longer};
        false -> {Items, Longer}
    end;
add(Delta, Since, Now, Log) ->
    add_chunks(Delta, Since, Now, Log).


add_chunks(#{to := {To, IsClosed}, chunks := Chunks}, Since, Now, #log{head = Head} = Log) ->
    New = [ {Seq, Now - Age, Items} || {Seq, Age, Items} <- Chunks, Seq > Head ],
    Longer = lists:foldl(fun({Seq, At, Items}, Acc) -> push(Seq, At, Items, Acc) end, Log, New),
    Recent = [ Item || {_Seq, At, Items} <- New, At >= Since, Item <- Items ],
    {Recent, Longer#log{head = To, is_closed = IsClosed}}.


%% Gives what a reader at that position has yet to apply, with `all' for what is no longer here.
-spec items_after(position(), Since :: time(), log()) -> [item()].
items_after({From, _IsClosed}, Since, Log) ->
    case chunks_after(From, Since, Log) of
        {{_Seq, At}, _Chunks} when At >= Since -> [all];
        {_NoneOrOld, Chunks} -> [ Item || #chunk{items = Items} <- Chunks, Item <- Items ]
    end.


-spec items_since(time(), log()) -> [item()].
items_since(Since, #log{chunks = Chunks}) ->
    [ Item || #chunk{at = At, items = Items} <- Chunks, At >= Since, Item <- Items ].


%% Trims a log to `Bytes' once it is a quarter over that, first by dropping duplicates. Up to 16
%% times as much is kept for the reader at `Needed', so that a burst is not lost.
-spec trim(Bytes :: pos_integer(), Needed :: position(), log()) -> log().
trim(Most, _Needed, #log{bytes = Bytes} = Log) when 4 * Bytes =< 5 * Most ->
    Log;
trim(Most, {Needed, _IsClosed}, Log) ->
    Compact = case Log#log.until_search =< 0 of
                  true -> without_repeats(Log);
                  false -> Log
              end,
    Unsent = lists:takewhile(fun(#chunk{seq = Seq}) -> Seq > Needed end, Compact#log.chunks),
    cut(max(Most, min(16 * Most, total(Unsent))), Compact).


%% The search for duplicates is the costliest work on an item, so one that finds few delays the
%% next.
without_repeats(#log{chunks = Chunks, bytes = Bytes} = Log) ->
    {Thinned, _Seen} = lists:mapfoldl(fun without_seen/2, #{}, Chunks),
    Kept = [ Chunk || #chunk{items = [_ | _]} = Chunk <- Thinned ],
    Pause = case total(Kept) of
                Left when 10 * Left > 9 * Bytes -> 4 * Left;
                _Fewer -> 0
            end,
    Log#log{chunks = Kept, bytes = total(Kept), until_search = Pause}.


without_seen(#chunk{seq = Seq, at = At, items = Items}, Seen) ->
    Unseen = [ Item || Item <- Items, not is_map_key(Item, Seen) ],
    {chunk(Seq, At, Unseen), lists:foldl(fun(Item, Acc) -> Acc#{Item => []} end, Seen, Unseen)}.


total(Chunks) ->
    lists:sum([ Bytes || #chunk{bytes = Bytes} <- Chunks ]).


%% Keeps only the latest chunks, of about that many bytes.
-spec cut(non_neg_integer(), log()) -> log().
cut(Most, #log{chunks = Chunks} = Log) ->
    case take(Chunks, Most, []) of
        {_All, []} ->
            Log;
        {Kept, [#chunk{seq = Floor, at = At} | _]} ->
            Log#log{chunks = lists:reverse(Kept), floor = Floor, floor_at = At, bytes = total(Kept)}
    end.
