%% @private
%% A cache's options as a whole: the defaults that follow from other options, and the
%% contradictions between them.
-module(roost_config).

-export([cache/1, named_cache/2, supervised_cache/1, bounds/2]).

-export_type([config/0]).

-include("roost_internal.hrl").

%% The options by name, with the `backend' that they choose.
-type config() :: #{atom() => term()}.

-define(DEFAULT_MAX_BYTES,  (256 * 1024 * 1024)).
-define(HISTORY_SLOT_BYTES, 4).


-spec cache(term()) -> config().
cache(Options) ->
    configure(roost_options:parse(Options, cache), cache).


-spec named_cache(term(), term()) -> config().
named_cache(Name, Options) ->
    case roost_schema:check(name, Name) of
        {ok, Name} -> configure((roost_options:parse(Options, cache))#{name => Name}, cache);
        error -> roost_error:bad_setting("the name", roost_schema:expectation(name), Name)
    end.


-spec supervised_cache(term()) -> config().
supervised_cache(Options) ->
    Given = roost_options:parse(Options, supervised),
    require(is_map_key(name, Given), "a supervised cache needs the option name", []),
    #{warm := Listed, enabled := IsEnabled, sandbox := IsSandbox} =
        Config = configure(Given, supervised),
    Checked = with_persist(Config#{warm := lists:map(fun warmer/1, Listed)}),
    if
        IsSandbox -> maps:remove(persist, Checked#{warm := []});
        IsEnabled, map_get(backend, Config) =/= client -> Checked;
        true -> Checked#{warm := []}
    end.


with_persist(#{persist := {Path, Options}, cluster := Mode} = Config) ->
    require(Mode =:= none,
            "persist contradicts cluster ~ts: "
            "the file would miss what other nodes delete while this one is down",
            [Mode]),
    Given = roost_options:parse(Options, persist),
    Config#{persist := maps:merge(roost_options:defaults(persist), Given#{path => Path})};
with_persist(Config) ->
    maps:remove(persist, Config).


%% The new bounds of a running cache, given what roost_nif:info/1 says of it.
-spec bounds(term(), map()) -> {Entries :: roost:bound() | keep, Bytes :: roost:bound() | keep}.
bounds(Options, Info) ->
    Given = roost_options:parse(Options, bounds),
    check_bounds(maps:merge(Info, Given)),
    {maps:get(max_entries, Given, keep), maps:get(max_bytes, Given, keep)}.


warmer({{Module, Function, Args} = Call, Options})
  when is_atom(Module), is_atom(Function), ?IS_PROPER_LIST(Args) ->
    Given = roost_options:parse(Options, warmer),
    maps:merge(roost_options:defaults(warmer), Given#{call => Call});
warmer({_Module, _Function, _Args} = Call) ->
    warmer({Call, []});
warmer(Other) ->
    roost_error:expected("option warm", roost_schema:expectation(warmers), Other).


configure(Given, Group) ->
    Defaults = maps:merge(roost_options:defaults(Group), default_bounds(Given)),
    Config = maps:merge(Defaults, Given),
    check_bounds(Config),
    check_policy(Config),
    check_times(Config),
    check_cluster(Config),
    Settings = (maps:with([inherit, enabled], Config))#{version => version(Config)},
    Backend = backend(Config),
    Derived = #{
                backend => Backend,
                mode => mode(Config),
                handoff => has_handoff(Backend, Config),
                settings => term_to_binary(Settings)
               },
    maps:merge(without_absent_listener(Config), Derived).


version(#{version := Version}) -> {set, Version};
version(_Config) -> code.


default_bounds(Given) ->
    #{max_entries => default_entries(Given), max_bytes => default_bytes(Given)}.


default_entries(#{policy := {two_tier, Frequent, Recent}}) -> Frequent + Recent;
default_entries(_Given) -> infinity.


default_bytes(#{max_entries := Entries}) when is_integer(Entries) -> infinity;
default_bytes(_Given) -> ?DEFAULT_MAX_BYTES.


backend(#{enabled := IsEnabled} = Config) ->
    case {mode(Config), IsEnabled} of
        {none, true} -> local;
        {none, false} -> disabled;
        {_Mode, false} -> client;
        {Mode, true} -> in_cluster(Mode, map_get(role, Config) =:= client orelse is_hidden())
    end.


in_cluster(_Mode, true) -> client;
in_cluster(Mode, false) -> Mode.


%% Members do not see a hidden node, so they could not tell it of their changes.
is_hidden() ->
    lists:member(init:get_argument(hidden), [{ok, [[]]}, {ok, [["true"]]}]) orelse
    init:get_argument(dist_listen) =:= {ok, [["false"]]} orelse
    lists:member({ok, [["undefined"]]}, [init:get_argument(sname), init:get_argument(name)]).


%% Whether values pass between this node and others.
has_handoff(invalidate, #{handoff := IsHandoff}) -> IsHandoff;
has_handoff(client, #{cluster := Mode, enabled := IsOn}) -> Mode =:= partition andalso IsOn;
has_handoff(Backend, _Config) -> Backend =:= partition.


%% The cluster mode that takes effect.
mode(#{sandbox := true}) -> none;
mode(#{cluster := Mode}) -> Mode.


without_absent_listener(#{notify := Nobody} = Config)
  when Nobody =:= none; Nobody =:= nil; Nobody =:= undefined ->
    maps:remove(notify, Config);
without_absent_listener(Config) ->
    Config.


check_bounds(#{policy := {two_tier, Frequent, Recent} = Policy, max_entries := Entries} = Config) ->
    require(Entries =:= Frequent + Recent,
            "max_entries ~ts contradicts policy ~ts, which holds ~ts entries",
            [Entries, Policy, Frequent + Recent]),
    check_history(Config);
check_bounds(Config) ->
    check_history(Config).


check_history(#{history := Keys, max_bytes := Bytes}) when is_integer(Bytes) ->
    require(Keys * ?HISTORY_SLOT_BYTES =< Bytes div 2,
            "history ~ts contradicts max_bytes ~ts: "
            "at ~ts bytes a key it would take over half of them",
            [Keys, Bytes, ?HISTORY_SLOT_BYTES]);
check_history(_Config) ->
    ok.


check_policy(#{policy := Policy, favor := Favor, admit := Admit} = Config) ->
    require(Policy =:= adaptive orelse Favor =:= hits,
            "favor ~ts contradicts policy ~ts: only the adaptive policy can favor anything",
            [Favor, Policy]),
    require(Policy =:= adaptive orelse Admit =:= second_miss orelse not is_map_key(history, Config),
            "history contradicts policy ~ts: "
            "only the adaptive policy and admit ~ts use one",
            [Policy, second_miss]),
    require(Admit =:= always orelse maps:get(history, Config, default) =/= 0,
            "admit ~ts contradicts history 0: no key would ever be seen again",
            [Admit]).


%% A `refresh_after' that is a fraction needs no `ttl', since entries may have their own.
check_times(#{ttl := Ttl, refresh_after := Age}) ->
    require(Ttl =/= 0,
            "a ttl of 0 or less would expire each entry as it is stored; for no expiry use ~ts",
            [infinity]),
    require(Age =:= infinity orelse is_float(Age) andalso Age < 1 orelse
            is_integer(Age) andalso Age < Ttl,
            "refresh_after ~ts contradicts ttl ~ts: each entry would expire before its reload",
            [Age, Ttl]).


check_cluster(#{cluster := none, role := Role}) ->
    require(Role =:= member, "role ~ts needs the option cluster, or it would reach nobody", [Role]);
check_cluster(#{cluster := Mode, handoff := IsHandoff} = Config) ->
    require(IsHandoff orelse Mode =/= partition,
            "handoff ~ts contradicts cluster ~ts: each node that joins or stops would lose entries",
            [IsHandoff, Mode]),
    require(lists:member({monitor_scope, 1}, pg:module_info(exports)),
            "cluster ~ts needs OTP 25.1 or later",
            [Mode]),
    require(is_map_key(name, Config),
            "cluster ~ts needs a name for the nodes to find each other by; "
            "use start_cache in place of new",
            [Mode]).


require(true, _Format, _Args) ->
    ok;
require(false, Format, Args) ->
    roost_error:misuse(Format, [ roost_shape:of_setting(Arg) || Arg <- Args ]).
