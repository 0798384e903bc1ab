%% @private
%% The backend of a cache with `{enabled, false}': reads miss, writes succeed and every fetch loads.
-module(roost_disabled).
-behaviour(roost_backend).

-export([call/2]).


-spec call(roost_nif:cache(), roost_operation:operation()) -> term().
call(_Cache, {fetch, Key, Request}) -> roost_fetch:unshared([Key], Request);
call(_Cache, {fetch_many, Keys, Request}) -> roost_fetch:unshared(Keys, Request);
call(_Cache, {fill, Fun, _Write, _Replacing}) -> roost_fill:unstored(Fun);
call(_Cache, {get_many, _Keys}) -> #{};
call(_Cache, {delete_where, _Test, _Spared}) -> 0;
call(Cache, {restore, Path, _Options}) -> roost_import:restore(Cache, Path, nowhere());
call(_Cache, nodes) -> [node()];
call(_Cache, sync) -> ok;
call(_Cache, Operation) -> roost_steps:run(fun step/1, Operation).


nowhere() -> #{all => true, fill => none, put => fun(_Steps) -> [] end}.


%% Answers as an empty cache would. There is no catch-all, so a new step needs its own clause.
step({Read, _Key}) when Read =:= lookup; Read =:= peek; Read =:= ttl; Read =:= take -> error;
step({peek_version, _Key, _Token}) -> error;
step({expire, _Key, _Ttl}) -> error;
step(pop) -> error;
step({Write, _Key, _Value, _Options}) when Write =:= put; Write =:= put_new -> ok;
step({intend, _Key, _Value, _Write, _Transaction}) -> error;
step({put_intended, _Key, _Value, _Write, _Transaction}) -> ok;
step({withdraw, _Key, _Transaction}) -> ok;
step({push, _Key, _Value, _Write}) -> {ok, []};
step({swap, _Key, _Value, _Write, _Version, _Action, _Token}) -> ok;
step({import, _Key, _Value, _Write, _History, _Existing, _Fill}) -> {error, exists};
step({Removal, _KeyOrTag, _Spared}) when Removal =:= delete; Removal =:= delete_tag -> ok;
step({clear, _Spared}) -> ok.
