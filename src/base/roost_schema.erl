%% @private
%% Every option: its name, the kind of value that it takes, and its default. A kind has one check
%% and one description, from which the error messages are made.
-module(roost_schema).

-export([options/1, most_tags/0, check/2, expectation/1, is_time/1]).

-import(roost_shape, [form/1, one_of/1]).

-export_type([group/0, option/0, kind/0]).

-include("roost_internal.hrl").

-type group() :: bounds |
                 cache |
                 supervised |
                 warmer |
                 persist |
                 write |
                 fill |
                 lock |
                 checkout |
                 restore |
                 fetch |
                 get_or_store.

%% The options of a call go in a field of a record, which has their default. A cache's option that
%% is `unset' has no default, or one that roost_config derives from the others.
-type option() :: {Name :: atom(),
                   kind(),
                   {default, term()} | unset | {write | request, Field :: pos_integer()}}.

-type kind() :: bound |
                lifetime |
                period |
                interval |
                wait |
                age |
                millis |
                share |
                flag |
                tags |
                history |
                policy |
                listener |
                name |
                warmers |
                file |
                term |
                keys |
                version |
                {or_keep, kind()} |
                {one_of, [atom(), ...]}.

-define(MOST_TAGS,      1024).
-define(MOST_KEY_BYTES, 65536).
-define(MOST_HISTORY,   (1 bsl 32)).

%% Larger numbers mean the same, and this one fits a machine word.
-define(HUGE, (1 bsl 62)).

%% The longest wait that `receive' takes.
-define(LONGEST_TIMEOUT, 16#ffffffff).

-define(IS_POSITIVE(N), (is_integer(N) andalso N > 0)).
-define(IS_COUNT(N), (is_integer(N) andalso N >= 0)).
-define(IS_SHARE(N), (N >= 0 andalso N =< 1)).


%% Error messages list the options in this order.
-spec options(group()) -> [option()].
options(bounds) ->
    [{max_entries, bound, unset}, {max_bytes, bound, unset}];
options(cache) ->
    options(bounds) ++
    [{ttl, lifetime, {default, infinity}},
     {idle_ttl, period, {default, infinity}},
     {policy, policy, {default, adaptive}},
     {admit, {one_of, [always, second_miss]}, {default, always}},
     {favor, {one_of, [hits, bytes, load_time]}, {default, hits}},
     {history, history, unset},
     {notify, listener, unset},
     {cluster, {one_of, [none, invalidate, partition]}, {default, none}},
     {refresh_after, age, {default, infinity}},
     {ttl_jitter, share, {default, 0.0}},
     {zero_copy, flag, {default, false}},
     {max_stale, millis, {default, 0}},
     {enabled, flag, {default, true}},
     {inherit, keys, {default, all}},
     {version, version, unset},
     {handoff, flag, {default, true}},
     {role, {one_of, [member, client]}, {default, member}}];
options(supervised) ->
    [{name, name, unset} | options(cache)] ++
    [{warm, warmers, {default, []}}, {sandbox, flag, {default, false}}, {persist, file, unset}];
options(warmer) ->
    [{every, interval, {default, infinity}},
     {await, flag, {default, false}},
     {timeout, wait, {default, infinity}},
     {retry, interval, {default, infinity}},
     {required, flag, {default, false}}];
options(persist) ->
    [{every, interval, {default, infinity}}];
options(write) ->
    [{ttl, {or_keep, lifetime}, {write, #write.ttl}},
     {tags, {or_keep, tags}, {write, #write.tags}}];
options(fill) ->
    options(write) ++ [{replace, term, unset}];
options(fetch) ->
    options(write) ++
    [{timeout, wait, {request, #request.timeout}},
     {refresh_after, age, {request, #request.refresh_after}},
     {detach, flag, {request, #request.detach}},
     {refresh, {one_of, [background, wait]}, {request, #request.refresh}}];
options(lock) ->
    [{timeout, wait, unset}];
options(restore) ->
    [{all, flag, unset}];
options(checkout) ->
    [{shared, flag, unset}];
options(get_or_store) ->
    options(fetch) ++ [{nil_ttl, lifetime, {default, 0}}].


-spec most_tags() -> pos_integer().
most_tags() -> ?MOST_TAGS.


%% Gives the value in the form that the rest of Roost takes.
-spec check(kind(), term()) -> {ok, term()} | error.
check(lifetime, Millis) when is_integer(Millis) ->
    {ok, max(0, min(Millis, ?HUGE))};
check(Kind, infinity) when Kind =:= bound; Kind =:= lifetime; Kind =:= period; Kind =:= age ->
    {ok, infinity};
check(Kind, N) when Kind =:= bound orelse Kind =:= period, ?IS_POSITIVE(N) ->
    {ok, min(N, ?HUGE)};
check(Kind, Millis) when Kind =:= age orelse Kind =:= millis, ?IS_COUNT(Millis) ->
    {ok, min(Millis, ?HUGE)};
check(wait, Millis) when ?IS_COUNT(Millis), Millis =< ?LONGEST_TIMEOUT ->
    {ok, Millis};
check(wait, Longer) when ?IS_COUNT(Longer); Longer =:= infinity ->
    {ok, infinity};
check(interval, Millis) when Millis =/= 0 ->
    check(wait, Millis);
check(age, Share) when is_float(Share), ?IS_SHARE(Share) ->
    {ok, Share};
check(share, Share) when is_number(Share), ?IS_SHARE(Share) ->
    {ok, float(Share)};
check(flag, Flag) when is_boolean(Flag) ->
    {ok, Flag};
check(tags, Tags) when length(Tags) =< ?MOST_TAGS ->
    {ok, Tags};
check(history, Keys) when ?IS_COUNT(Keys), Keys =< ?MOST_HISTORY ->
    {ok, Keys};
check(policy, {two_tier, Frequent, Recent}) when ?IS_POSITIVE(Frequent), ?IS_POSITIVE(Recent) ->
    {ok, {two_tier, min(Frequent, ?HUGE div 2), min(Recent, ?HUGE div 2)}};
check(policy, Policy) ->
    check({one_of, [adaptive, lru, lfu]}, Policy);
check(Kind, Flag) when Kind =:= listener orelse Kind =:= name, is_boolean(Flag) ->
    error;
check(listener, Listener) when is_atom(Listener); is_pid(Listener), node(Listener) =:= node() ->
    {ok, Listener};
check(name, Name) when is_atom(Name), Name =/= nil, Name =/= undefined ->
    {ok, Name};
check(warmers, Warmers) when ?IS_PROPER_LIST(Warmers) ->
    {ok, Warmers};
check(file, {Path, Options}) ->
    case is_path(Path) of
        true -> {ok, {Path, Options}};
        false -> error
    end;
check(file, Nothing) when Nothing =:= nil; Nothing =:= undefined; Nothing =:= false ->
    {ok, none};
check(file, Path) ->
    check(file, {Path, []});
check({or_keep, _Kind}, keep) ->
    {ok, keep};
check({or_keep, Kind}, Value) ->
    check(Kind, Value);
check(keys, all) ->
    {ok, all};
check(keys, Keys) when ?IS_PROPER_LIST(Keys) ->
    check(version, Keys);
check(version, Term) ->
    case roost_term:wire_bytes(Term, ?MOST_KEY_BYTES) =< ?MOST_KEY_BYTES of
        true -> {ok, Term};
        false -> error
    end;
check(term, Term) ->
    {ok, Term};
check({one_of, Choices}, Choice) ->
    case lists:member(Choice, Choices) of
        true -> {ok, Choice};
        false -> error
    end;
check(_Kind, _Other) ->
    error.


is_path(Path) when is_binary(Path) -> Path =/= <<>>;
is_path(Path) -> Path =/= [] andalso io_lib:deep_char_list(Path).


-spec expectation(kind()) -> unicode:chardata().
expectation(bound) ->
    ["a positive integer or ", form(infinity)];
expectation(lifetime) ->
    ["an integer of milliseconds or ", form(infinity)];
expectation(Kind) when Kind =:= period; Kind =:= interval ->
    ["a positive integer of milliseconds or ", form(infinity)];
expectation(wait) ->
    ["a non-negative integer of milliseconds or ", form(infinity)];
expectation(age) ->
    ["a non-negative integer of milliseconds, a float from 0.0 to 1.0 or ", form(infinity)];
expectation(millis) ->
    "a non-negative integer of milliseconds";
expectation(share) ->
    "a number from 0 to 1";
expectation(flag) ->
    "true or false";
expectation(tags) ->
    ["a list of at most ", integer_to_list(?MOST_TAGS), " terms"];
expectation(history) ->
    ["a number of keys from 0 to ", integer_to_list(?MOST_HISTORY)];
expectation(policy) ->
    [one_of([adaptive, lru, lfu, {two_tier, "Frequent", "Recent"}]), " with two positive sizes"];
expectation(listener) ->
    "a pid on this node or a registered name";
expectation(name) ->
    ["an atom other than nil, ", form(undefined), ", true and false"];
expectation(warmers) ->
    Call = {"Module", "Function", "Args"},
    ["a list of ", one_of([Call, {Call, "Options"}])];
expectation(file) ->
    ["a path or ", form({"Path", "Options"})];
expectation({or_keep, Kind}) ->
    [expectation(Kind), ", or ", form(keep)];
expectation(keys) ->
    [form(all), " or a short list of keys of the process dictionary"];
expectation(version) ->
    "a term of at most 64 KiB";
expectation(term) ->
    "any term";
expectation({one_of, Choices}) ->
    one_of(Choices).


%% Whether Elixir's `Duration' may stand for the value.
-spec is_time(kind()) -> boolean().
is_time({or_keep, Kind}) ->
    is_time(Kind);
is_time(Kind) ->
    lists:member(Kind, [lifetime, period, interval, wait, age, millis]).
