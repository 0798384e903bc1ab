%% @private
%% Warns of options that are accepted but can't do what they seem to say. Each cache warns once as
%% it starts, and once of a fetch.
-module(roost_warnings).

-export([of_cache/1, log/2, of_fetch/3]).

-include_lib("kernel/include/logger.hrl").


-spec of_cache(roost_options:config()) -> [string()].
of_cache(#{ttl := Ttl, refresh_after := Age} = Config) ->
    of_name(Config) ++ of_listener(Config) ++ of_ttl(Ttl) ++ of_refresh(Age, Ttl).


-spec log(roost:handle(), [string()]) -> ok.
log(Cache, Warnings) ->
    lists:foreach(fun(Warning) -> warn(Cache, Warning) end, Warnings).


%% For a fetch with a `refresh_after' of its own, which stores a value for `Ttl'.
-spec of_fetch(roost_nif:cache(), roost_nif:refresh_after(), roost_nif:ttl()) -> ok.
of_fetch(_Cache, Age, _Ttl) when Age =:= default; Age =:= infinity ->
    ok;
of_fetch(Cache, Age, default) ->
    case roost_store:call_running(info, [Cache]) of
        #{ttl := Ttl} -> of_fetch(Cache, Age, Ttl);
        stopped -> ok
    end;
of_fetch(Cache, Age, Ttl) ->
    _ = [ warn(Cache, ["in a fetch, ", Warning])
          || Warning <- of_refresh(Age, Ttl),
             roost_store:call_running(claim_warning, [Cache]) =:= true ],
    ok.


of_name(#{name := Name}) when Name =:= nil; Name =:= undefined; is_boolean(Name) ->
    ["this is taken as its name, though it looks like a setting that is missing"];
of_name(_Config) ->
    [].


of_listener(#{notify := Flag}) when is_boolean(Flag) ->
    ["option notify takes a pid or a registered name, not a boolean, so nobody gets its notices"];
of_listener(_Config) ->
    [].


of_ttl(0) ->
    ["a ttl of 0 or less expires each entry as it is stored; for no expiry use `infinity`"];
of_ttl(_Ttl) ->
    [].


of_refresh(infinity, _Ttl) ->
    [];
of_refresh(Share, infinity) when is_float(Share) ->
    ["refresh_after is a share of the ttl, so an entry with no ttl is never reloaded"];
of_refresh(Age, Ttl) when is_float(Age), Age >= 1; is_integer(Age), Age >= Ttl ->
    ["refresh_after is not below the ttl, so an entry expires before it can be reloaded"];
of_refresh(_Age, _Ttl) ->
    [].


warn(Cache, Warning) ->
    ?LOG_WARNING("Roost cache ~ts: ~ts", [roost_load_log:name(Cache), roost_shape:code(Warning)]).
