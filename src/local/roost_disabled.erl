%% @private
%% The backend of a cache with `{enabled, false}': reads miss, writes succeed and every fetch loads.
-module(roost_disabled).

-export([call/2]).


-spec call(atom(), [term()]) -> term().
call(fetch, [Key, Request]) -> roost_fetch:unshared([Key], Request);
call(fetch_many, [Keys, Request]) -> roost_fetch:unshared(Keys, Request);
call(get_many, [_Keys]) -> #{};
call(delete_where, [_Fun]) -> 0;
call(nodes, []) -> [node()];
call(Function, Args) -> roost_local:in_steps(fun step/2, Function, Args).


step(push, _Args) -> {ok, []};
step(put_saved, _Args) -> {error, exists};
step(Function, _Args) ->
    case lists:member(Function, [lookup, peek, peek_version, ttl, take, expire, pop]) of true -> error; false -> ok end.
