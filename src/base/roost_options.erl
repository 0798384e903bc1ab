%% @private
%% Checks what a caller passed, against roost_schema. Every check comes before the call changes
%% anything.
-module(roost_options).

-export([parse/2, defaults/1, lock_timeout/1, millis/1]).
-export([write/1, write/2, amend/1, fill/1, fetch/2, get_or_store/2, lifetime/1, keys/1, pairs/1]).

-include("roost_internal.hrl").

-define(LOCK_TIMEOUT, 15000).

-define(DURATION, #{'__struct__' := 'Elixir.Duration'}).

%% The usual `ttl' needs no look at the schema.
-define(IS_PLAIN_TTL(Term), (is_integer(Term) andalso Term >= 0 andalso Term < 1 bsl 48)).

%% A time in place of a call's options is its `ttl'.
-define(IS_TIME(Term),
        (is_integer(Term) orelse Term =:= infinity orelse
         map_get('__struct__', Term) =:= 'Elixir.Duration')).


%% The options that were given, by name.
-spec parse(term(), roost_schema:group()) -> #{atom() => term()}.
parse(Options, Group) ->
    maps:from_list([ {Name, Value} || {{Name, _Kind, _Default}, Value} <- check(Options, Group) ]).


-spec defaults(roost_schema:group()) -> #{atom() => term()}.
defaults(Group) ->
    maps:from_list([ {Name, Value} || {Name, _, {default, Value}} <- roost_schema:options(Group) ]).


-spec write(term()) -> #write{}.
write([]) -> #write{};
write(Ttl) when ?IS_PLAIN_TTL(Ttl) -> #write{ttl = Ttl};
write([{ttl, Ttl}]) when ?IS_PLAIN_TTL(Ttl) -> #write{ttl = Ttl};
write(Options) -> write(Options, #write{}).


%% As write/1, on top of earlier options. Tags add up.
-spec write(term(), #write{}) -> #write{}.
write(Ttl, Earlier) when ?IS_TIME(Ttl) ->
    Earlier#write{ttl = lifetime(Ttl)};
write(Options, #write{tags = EarlierTags} = Earlier) ->
    Write = lists:foldl(fun set/2, Earlier#write{tags = []}, check(Options, write)),
    Write#write{tags = add_tags(Write#write.tags, EarlierTags)}.


%% For a write that builds on the old entry, and so keeps its tags unless it is given some.
-spec amend(term()) -> #write{}.
amend([]) ->
    #write{tags = keep, kind = atomic};
amend(Ttl) when ?IS_TIME(Ttl) ->
    (amend([]))#write{ttl = lifetime(Ttl)};
amend([{ttl, Ttl}]) when ?IS_PLAIN_TTL(Ttl) ->
    amend(Ttl);
amend(Options) ->
    lists:foldl(fun set/2, amend([]), check(Options, write)).


add_tags(Tags, Earlier) when Earlier =:= []; Earlier =:= keep -> Tags;
add_tags(keep, Earlier) -> Earlier;
add_tags(Tags, Earlier) -> Tags ++ Earlier.


%% Also gives the tag of the option `replace'.
-spec fill(term()) -> {#write{}, {tag, term()} | none}.
fill(Ttl) when ?IS_TIME(Ttl) ->
    {#write{ttl = lifetime(Ttl), kind = loaded}, none};
fill(Options) ->
    Set = fun({{replace, _, _}, Tag}, {Write, _Earlier}) -> {Write, {tag, Tag}};
             (Option, {Write, Replacing}) -> {set(Option, Write), Replacing}
          end,
    case lists:foldl(Set, {#write{kind = loaded}, none}, check(Options, fill)) of
        {#write{tags = keep}, {tag, _Tag}} ->
            roost_error:misuse("tags ~ts contradicts replace, which gives each pair a tag",
                               [roost_shape:form(keep)]);
        Checked ->
            Checked
    end.


-spec lock_timeout(term()) -> timeout().
lock_timeout([]) -> ?LOCK_TIMEOUT;
lock_timeout(Options) -> maps:get(timeout, parse(Options, lock), ?LOCK_TIMEOUT).


-spec fetch(term(), #request{}) -> #request{}.
fetch([], Request) ->
    Request;
fetch(Ttl, Request) when ?IS_TIME(Ttl) ->
    Request#request{write = write(Ttl)};
fetch([{ttl, _Ttl}] = Options, Request) ->
    Request#request{write = write(Options)};
fetch(Options, Request) ->
    consistent(lists:foldl(fun set/2, Request, check(Options, fetch))).


consistent(#request{refresh = wait, detach = true}) ->
    roost_error:misuse("refresh ~ts contradicts detach: the first runs the loader in its caller",
                       [roost_shape:form(wait)]);
consistent(Request) ->
    Request.


%% Also gives the `nil_ttl'.
-spec get_or_store(term(), #request{}) -> {#request{}, timeout()}.
get_or_store(Options, Request) when Options =:= []; ?IS_TIME(Options) ->
    {fetch(Options, Request), 0};
get_or_store(Options, Request) ->
    Set = fun({{nil_ttl, _, _}, Ttl}, {Others, _Earlier}) -> {Others, Ttl};
             (Option, {Others, Ttl}) -> {set(Option, Others), Ttl}
          end,
    {Given, NilTtl} = lists:foldl(Set, {Request, 0}, check(Options, get_or_store)),
    {consistent(Given), NilTtl}.


set({{_Name, _Kind, {write, _Field}}, _Value} = Option, #request{write = Write} = Request) ->
    Request#request{write = set(Option, Write)};
set({{_Name, _Kind, {_Record, Field}}, Value}, Record) ->
    setelement(Field, Record, Value).


-spec lifetime(term()) -> timeout().
lifetime(?DURATION = Duration) ->
    check_value(ttl, lifetime, Duration);
lifetime(Ttl) ->
    case roost_schema:check(lifetime, Ttl) of
        {ok, Lifetime} -> Lifetime;
        error -> roost_error:bad_setting("the ttl", roost_schema:expectation(lifetime), Ttl)
    end.


-spec millis(term()) -> non_neg_integer().
millis(?DURATION = Duration) ->
    millis(millis(time, Duration));
millis(Time) ->
    case roost_schema:check(millis, Time) of
        {ok, Millis} -> Millis;
        error -> roost_error:bad_setting("the time", roost_schema:expectation(millis), Time)
    end.


-spec keys(term()) -> [roost:key()].
keys(Keys) when ?IS_PROPER_LIST(Keys) -> Keys;
keys(Other) -> roost_error:expected("the keys", "a proper list", Other).


-spec pairs(term()) -> [{roost:key(), roost:value()}].
pairs(Pairs) when is_map(Pairs) ->
    maps:to_list(Pairs);
pairs(Pairs) when ?IS_PROPER_LIST(Pairs) ->
    _ = lists:foldl(fun check_pair/2, 1, Pairs),
    Pairs;
pairs(Other) ->
    Expected = ["a proper list of ", roost_shape:form({"Key", "Value"}), ", or a map"],
    roost_error:expected("the pairs", Expected, Other).


check_pair({_Key, _Value}, Index) ->
    Index + 1;
check_pair(Other, Index) ->
    What = ["element ", integer_to_list(Index), " of the pairs"],
    roost_error:expected(What, roost_shape:form({"Key", "Value"}), Other).


%% Each option's row of the schema, with its value. They come last first, so that of two with one
%% name the first is set last and wins, as in a keyword list.
check(Options, Group) when is_map(Options) ->
    check(maps:to_list(Options), Group);
check(Options, Group) ->
    check(Options, roost_schema:options(Group), []).


check([], _Schema, Checked) ->
    Checked;
check([{Name, Value} | Rest], Schema, Checked) ->
    case lists:keyfind(Name, 1, Schema) of
        {Name, Kind, _Default} = Option ->
            check(Rest, Schema, [{Option, check_value(Name, Kind, Value)} | Checked]);
        false ->
            unknown(Name, Schema)
    end;
check([Name | Rest] = Options, Schema, Checked) ->
    case lists:keyfind(Name, 1, Schema) of
        {Name, flag, _Default} -> check([{Name, true} | Rest], Schema, Checked);
        false when is_atom(Name) -> unknown(Name, Schema);
        _NoFlag -> malformed(Options, Schema)
    end;
check(Other, Schema, _Checked) ->
    malformed(Other, Schema).


check_value(Name, Kind, ?DURATION = Duration) when Kind =/= term, Kind =/= version ->
    case roost_schema:is_time(Kind) of
        true -> check_value(Name, Kind, millis(Name, Duration));
        false -> refuse(Name, Kind, Duration)
    end;
check_value(Name, Kind, Value) ->
    case roost_schema:check(Kind, Value) of
        {ok, Checked} -> Checked;
        error -> refuse(Name, Kind, Value)
    end.


%% A part of a millisecond counts as a whole one, so that no time becomes none.
millis(_Name,
       #{
         year := 0,
         month := 0,
         week := Weeks,
         day := Days,
         hour := Hours,
         minute := Minutes,
         second := Seconds,
         microsecond := {Micros, _Precision}
        }) ->
    AllHours = (7 * Weeks + Days) * 24 + Hours,
    AllSeconds = (AllHours * 60 + Minutes) * 60 + Seconds,
    AllSeconds * 1000 + (Micros + 999) div 1000;
millis(Name, _Duration) ->
    roost_error:misuse("option ~ts can't be a Duration of months or years, whose length varies",
                       [Name]).


%% Tags are users' data, so the error shows only their shape.
-spec refuse(atom(), roost_schema:kind(), term()) -> no_return().
refuse(Name, {or_keep, tags}, Value) ->
    roost_error:expected(["option ", atom_to_list(Name)], roost_schema:expectation(tags), Value);
refuse(Name, Kind, Value) ->
    roost_error:bad_setting(["option ", atom_to_list(Name)], roost_schema:expectation(Kind), Value).


-spec unknown(term(), [roost_schema:option()]) -> no_return().
unknown(Name, Schema) when Name =:= warm; Name =:= persist ->
    case Schema =:= roost_schema:options(cache) of
        true ->
            roost_error:misuse("option ~ts needs a supervised cache; use child_spec or start_link",
                               [Name]);
        false ->
            not_among(Name, Schema)
    end;
unknown(Name, Schema) ->
    not_among(Name, Schema).


-spec not_among(term(), [roost_schema:option()]) -> no_return().
not_among(Name, Schema) ->
    roost_error:misuse("unknown option ~ts; valid options are: ~ts", [label(Name), names(Schema)]).


label(Name) when is_atom(Name) -> roost_shape:of_setting(Name);
label(Other) -> ["named by ", roost_shape:of_data(Other)].


-spec malformed(term(), [roost_schema:option()]) -> no_return().
malformed(Options, Schema) ->
    Expected = ["a map or a list of pairs with keys from: ", names(Schema)],
    roost_error:expected("the options", Expected, Options).


names(Schema) ->
    lists:join(", ", [ atom_to_list(Name) || {Name, _Kind, _Default} <- Schema ]).
