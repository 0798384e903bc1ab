%% @private
%% Checks options, and gives them the form that the NIFs take.
-module(roost_options).

-export([cache/1, named_cache/2, supervised_cache/1, bounds/2, write/1, fetch/2, get_or_store/2, lifetime/1, keys/1, pairs/1]).

-export_type([config/0, write/0]).

-include("roost_internal.hrl").

-type config() :: #{atom() => term()}.
-type write() :: {roost_nif:ttl(), Tags :: [term()]}.

-define(CACHE_OPTIONS,
        [max_entries, max_bytes, ttl, idle_ttl, policy, admit, favor, history, notify, cluster, refresh_after, ttl_jitter, zero_copy, max_stale, enabled]).
-define(DEFAULT_MAX_BYTES,  (256 * 1024 * 1024)).
-define(MOST_TAGS,          1024).
-define(MOST_HISTORY,       (1 bsl 32)).
-define(HISTORY_SLOT_BYTES, 4).

%% Larger numbers mean the same, and this one fits a machine word.
-define(HUGE, (1 bsl 62)).

%% The longest wait that `receive' takes.
-define(LONGEST_TIMEOUT, 16#ffffffff).

-define(FETCH_OPTIONS, [ttl, tags, timeout, refresh_after, detach]).
-define(TIMES,         [ttl, idle_ttl, timeout, refresh_after, max_stale, nil_ttl, every]).
-define(DURATION,      #{'__struct__' := 'Elixir.Duration'}).

-define(IS_FLAG(Name),
        (Name =:= detach orelse Name =:= zero_copy orelse Name =:= enabled orelse
         Name =:= sandbox orelse Name =:= await)).
-define(IS_POSITIVE(N), (is_integer(N) andalso N > 0)).


-spec cache(term()) -> config().
cache(Options) ->
    configure(parse(Options, ?CACHE_OPTIONS)).


-spec named_cache(term(), term()) -> config().
named_cache(Name, Options) when is_atom(Name) ->
    configure((parse(Options, ?CACHE_OPTIONS))#{name => Name});
named_cache(Name, _Options) ->
    roost_error:bad_setting("the name", "an atom", Name).


-spec supervised_cache(term()) -> config().
supervised_cache(Options) ->
    Given = parse(Options, [name | ?CACHE_OPTIONS] ++ [warm, sandbox]),
    require(is_map_key(name, Given), "a supervised cache needs the option name", []),
    Config = configure(Given),
    Config#{warm => [ Warmer || map_get(enabled, Config), Warmer <- maps:get(warm, Given, []) ]}.


%% The new bounds of a running cache, given what roost_nif:info/1 says of it.
-spec bounds(term(), map()) -> {Entries :: roost:bound() | keep, Bytes :: roost:bound() | keep}.
bounds(Options, Info) ->
    Given = parse(Options, [max_entries, max_bytes]),
    check_bounds(maps:merge(Info, Given)),
    {maps:get(max_entries, Given, keep), maps:get(max_bytes, Given, keep)}.


-spec write(term()) -> write().
write([]) ->
    {default, []};
write(Ttl) when is_integer(Ttl); Ttl =:= infinity ->
    {lifetime(Ttl), []};
write(?DURATION = Ttl) ->
    {lifetime(Ttl), []};
write([{ttl, Ttl}]) ->
    {check(ttl, Ttl), []};
write(Options) ->
    Given = parse(Options, [ttl, tags]),
    {maps:get(ttl, Given, default), maps:get(tags, Given, [])}.


-spec fetch(term(), #request{}) -> #request{}.
fetch(Ttl, Request) when is_integer(Ttl); Ttl =:= infinity ->
    Request#request{ttl = lifetime(Ttl)};
fetch(?DURATION = Ttl, Request) ->
    Request#request{ttl = lifetime(Ttl)};
fetch([{ttl, Ttl}], Request) ->
    Request#request{ttl = check(ttl, Ttl)};
fetch(Options, Request) ->
    fold(fun set_fetch_option/3, Request, Options, ?FETCH_OPTIONS).


%% Also gives the `nil_ttl'.
-spec get_or_store(term(), #request{}) -> {#request{}, timeout()}.
get_or_store(Options, Request) when is_list(Options); is_map(Options), not is_map_key('__struct__', Options) ->
    Set = fun(nil_ttl, Ttl, {Others, _NilTtl}) -> {Others, Ttl};
             (Name, Value, {Others, NilTtl}) -> {set_fetch_option(Name, Value, Others), NilTtl}
          end,
    fold(Set, {Request, 0}, Options, ?FETCH_OPTIONS ++ [nil_ttl]);
get_or_store(Ttl, Request) ->
    {fetch(Ttl, Request), 0}.


set_fetch_option(ttl, Ttl, Request) -> Request#request{ttl = Ttl};
set_fetch_option(tags, Tags, Request) -> Request#request{tags = Tags};
set_fetch_option(timeout, Timeout, Request) -> Request#request{timeout = Timeout};
set_fetch_option(refresh_after, Age, Request) -> Request#request{refresh_after = Age};
set_fetch_option(detach, IsDetached, Request) -> Request#request{detach = IsDetached}.


-spec lifetime(term()) -> timeout().
lifetime(infinity) -> infinity;
lifetime(Ttl) when is_integer(Ttl) -> max(0, min(Ttl, ?HUGE));
lifetime(?DURATION = Duration) -> check(ttl, Duration);
lifetime(Other) -> roost_error:bad_setting("the ttl", expectation(ttl), Other).


%% Checks the whole list first, so that a call that raises has changed nothing.
-spec keys(term()) -> [roost:key()].
keys(Keys) when ?IS_PROPER_LIST(Keys) -> Keys;
keys(Other) -> roost_error:expected("the keys", "a proper list", Other).


-spec pairs(term()) -> [{roost:key(), roost:value()}].
pairs(Pairs) when is_map(Pairs) -> maps:to_list(Pairs);
pairs(Pairs) when ?IS_PROPER_LIST(Pairs) -> _ = lists:foldl(fun check_pair/2, 1, Pairs), Pairs;
pairs(Other) -> roost_error:expected("the pairs", "a proper list of `{Key, Value}`, or a map", Other).


check_pair({_Key, _Value}, Index) -> Index + 1;
check_pair(Other, Index) -> roost_error:expected(["element ", integer_to_list(Index), " of the pairs"], "`{Key, Value}`", Other).


parse(Options, Valid) ->
    fold(fun maps:put/3, #{}, Options, Valid).


%% From the right, so that the first of two options of one name wins, as in a keyword list.
fold(Set, Acc, Options, Valid) when is_map(Options) ->
    fold(Set, Acc, maps:to_list(Options), Valid);
fold(_Set, Acc, [], _Valid) ->
    Acc;
fold(Set, Acc, [{Name, Value} | Rest], Valid) ->
    Name =:= warm andalso lists:member(cluster, Valid) andalso
    require(lists:member(warm, Valid), "option warm needs a supervised cache; use child_spec or start_link", []),
    lists:member(Name, Valid) orelse
    roost_error:misuse("unknown option ~ts; valid options are: ~ts", [if is_atom(Name) -> roost_shape:of_setting(Name); true -> ["named by ", roost_shape:of_data(Name)] end, names(Valid)]),
    Set(Name, check(Name, Value), fold(Set, Acc, Rest, Valid));
fold(Set, Acc, [Flag | Rest], Valid) when ?IS_FLAG(Flag) ->
    fold(Set, Acc, [{Flag, true} | Rest], Valid);
fold(_Set, _Acc, Other, Valid) ->
    roost_error:expected("the options", ["a map or a list of pairs with keys from: ", names(Valid)], Other).


names(Atoms) ->
    lists:join(", ", [ atom_to_list(Atom) || Atom <- Atoms ]).


check(Name, ?DURATION = Duration) ->
    lists:member(Name, ?TIMES) orelse roost_error:bad_setting(["option ", atom_to_list(Name)], expectation(Name), Duration),
    check(Name, millis(Name, Duration));
check(every, N) when ?IS_POSITIVE(N) -> if N > ?LONGEST_TIMEOUT -> infinity; true -> N end;
check(nil_ttl, Ttl) when is_integer(Ttl); Ttl =:= infinity -> lifetime(Ttl);
check(warm, Warmers) when ?IS_PROPER_LIST(Warmers) -> lists:map(fun warmer/1, Warmers);
check(Name, infinity)
  when Name =:= max_entries; Name =:= max_bytes; Name =:= idle_ttl; Name =:= timeout; Name =:= refresh_after; Name =:= every ->
    infinity;
check(Name, N) when ?IS_POSITIVE(N), (Name =:= max_entries orelse Name =:= max_bytes orelse Name =:= idle_ttl) ->
    min(N, ?HUGE);
check(ttl, Ttl) when is_integer(Ttl); Ttl =:= infinity -> lifetime(Ttl);
check(timeout, N) when is_integer(N), N > ?LONGEST_TIMEOUT -> infinity;
check(Name, N) when is_integer(N), N >= 0, (Name =:= timeout orelse Name =:= refresh_after orelse Name =:= max_stale) -> min(N, ?HUGE);
check(refresh_after, Share) when is_float(Share), Share >= 0, Share =< 1 -> Share;
check(ttl_jitter, Share) when is_number(Share), Share >= 0, Share =< 1 -> float(Share);
check(Name, Flag) when is_boolean(Flag), ?IS_FLAG(Name) -> Flag;
check(tags, Tags) when length(Tags) =< ?MOST_TAGS -> Tags;
check(history, N) when is_integer(N), N >= 0, N =< ?MOST_HISTORY -> N;
check(policy, Policy) when Policy =:= adaptive; Policy =:= lru; Policy =:= lfu -> Policy;
check(policy, {two_tier, Frequent, Recent}) when ?IS_POSITIVE(Frequent), ?IS_POSITIVE(Recent) ->
    {two_tier, min(Frequent, ?HUGE div 2), min(Recent, ?HUGE div 2)};
check(admit, Admit) when Admit =:= always; Admit =:= second_miss -> Admit;
check(favor, Favor) when Favor =:= hits; Favor =:= bytes; Favor =:= load_time -> Favor;
check(cluster, Mode) when Mode =:= none; Mode =:= invalidate; Mode =:= partition -> Mode;
check(notify, Listener) when is_atom(Listener); is_pid(Listener), node(Listener) =:= node() -> Listener;
check(name, Name) when is_atom(Name) -> Name;
check(tags, Other) -> roost_error:expected("option tags", expectation(tags), Other);
check(Name, Value) -> roost_error:bad_setting(["option ", atom_to_list(Name)], expectation(Name), Value).


%% A part of a millisecond counts as a whole one, so that no time becomes none.
millis(_Name, #{year := 0, month := 0, week := Weeks, day := Days, hour := Hours, minute := Minutes, second := Seconds, microsecond := {Micros, _}}) ->
    ((((7 * Weeks + Days) * 24 + Hours) * 60 + Minutes) * 60 + Seconds) * 1000 + (Micros + 999) div 1000;
millis(Name, _Duration) ->
    roost_error:misuse("option ~ts can't be a Duration of months or years, whose length varies", [Name]).


warmer({{Module, Function, Args} = Call, Options}) when is_atom(Module), is_atom(Function), ?IS_PROPER_LIST(Args) ->
    maps:merge(#{call => Call, every => infinity, await => false}, parse(Options, [every, await]));
warmer({_Module, _Function, _Args} = Call) ->
    warmer({Call, []});
warmer(Other) ->
    roost_error:expected("option warm", expectation(warm), Other).


expectation(Name) when Name =:= max_entries; Name =:= max_bytes -> "a positive integer or `infinity`";
expectation(warm) -> "a list of `{Module, Function, Args}` or `{{Module, Function, Args}, Options}`";
expectation(Name) when Name =:= ttl; Name =:= nil_ttl -> "an integer of milliseconds or `infinity`";
expectation(Name) when Name =:= idle_ttl; Name =:= every -> "a positive integer of milliseconds or `infinity`";
expectation(timeout) -> "a non-negative integer of milliseconds or `infinity`";
expectation(refresh_after) -> "a non-negative integer of milliseconds, a float from 0.0 to 1.0 or `infinity`";
expectation(max_stale) -> "a non-negative integer of milliseconds";
expectation(ttl_jitter) -> "a number from 0 to 1";
expectation(Name) when ?IS_FLAG(Name) -> "true or false";
expectation(tags) -> ["a list of at most ", integer_to_list(?MOST_TAGS), " terms"];
expectation(history) -> ["a number of keys from 0 to ", integer_to_list(?MOST_HISTORY)];
expectation(policy) -> "`adaptive`, `lru`, `lfu` or `{two_tier, Frequent, Recent}` with two positive sizes";
expectation(admit) -> "`always` or `second_miss`";
expectation(favor) -> "`hits`, `bytes` or `load_time`";
expectation(cluster) -> "`none`, `invalidate` or `partition`";
expectation(notify) -> "a pid on this node or a registered name";
expectation(name) -> "an atom".


configure(Given) ->
    Policy = maps:get(policy, Given, adaptive),
    Defaults = #{
                 max_entries => entries_of(Policy),
                 max_bytes => default_max_bytes(Given),
                 ttl => infinity,
                 idle_ttl => infinity,
                 policy => Policy,
                 admit => always,
                 favor => hits,
                 refresh_after => infinity,
                 ttl_jitter => 0.0,
                 zero_copy => false,
                 enabled => true,
                 max_stale => 0,
                 cluster => none
                },
    IsSet = fun(notify, Listener) -> not lists:member(Listener, [none, nil, undefined, false, true]);
               (_Name, _Value) -> true
            end,
    Config = maps:merge(Defaults, maps:filter(IsSet, Given)),
    check_bounds(Config),
    check_policy(Config),
    check_cluster(Config),
    Config#{warnings => roost_warnings:of_cache(maps:merge(Defaults, Given))}.


entries_of({two_tier, Frequent, Recent}) -> Frequent + Recent;
entries_of(_Policy) -> infinity.


default_max_bytes(#{max_entries := Entries}) when is_integer(Entries) -> infinity;
default_max_bytes(_Given) -> ?DEFAULT_MAX_BYTES.


check_bounds(#{policy := {two_tier, Frequent, Recent}, max_entries := Entries}) when Entries =/= Frequent + Recent ->
    roost_error:misuse("max_entries ~ts contradicts policy ~ts, which holds ~w entries",
                       [roost_shape:of_setting(Entries), roost_shape:of_setting({two_tier, Frequent, Recent}), Frequent + Recent]);
check_bounds(#{history := Keys, max_bytes := Bytes}) when is_integer(Bytes) ->
    require(Keys * ?HISTORY_SLOT_BYTES =< Bytes div 2,
            "history ~ts contradicts max_bytes ~ts: at ~ts bytes a key it would take over half of them",
            [Keys, Bytes, ?HISTORY_SLOT_BYTES]);
check_bounds(_Config) ->
    ok.


check_policy(#{policy := Policy, favor := Favor, admit := Admit} = Config) ->
    require(Policy =:= adaptive orelse Favor =:= hits,
            "favor ~ts contradicts policy ~ts: only the adaptive policy can favor anything",
            [Favor, Policy]),
    require(Policy =:= adaptive orelse Admit =:= second_miss orelse not is_map_key(history, Config),
            "history contradicts policy ~ts: only the adaptive policy and admit `second_miss` use one",
            [Policy]),
    require(Admit =:= always orelse maps:get(history, Config, default) =/= 0,
            "admit `second_miss` contradicts history 0: no key would ever be seen again",
            []).


check_cluster(#{cluster := none}) ->
    ok;
check_cluster(#{cluster := Mode} = Config) ->
    require(lists:member({monitor_scope, 1}, pg:module_info(exports)), "cluster ~ts needs OTP 25.1 or later", [Mode]),
    require(is_map_key(name, Config),
            "cluster ~ts needs a name for the nodes to find each other by; use start_cache in place of new",
            [Mode]).


require(true, _Format, _Args) -> ok;
require(false, Format, Args) -> roost_error:misuse(Format, [ roost_shape:of_setting(Arg) || Arg <- Args ]).
