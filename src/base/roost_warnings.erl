%% @private
%% Finds the options that are accepted but can't do what they seem to say.
-module(roost_warnings).

-export([of_cache/1, of_refresh/2]).


-spec of_cache(roost_config:config()) -> [string()].
of_cache(#{ttl := Ttl, refresh_after := Age} = Config) ->
    of_name(Config) ++ of_listener(Config) ++ of_role(Config) ++
    of_ttl(Ttl) ++ of_refresh(Age, Ttl).


of_name(#{name := Name}) when Name =:= nil; Name =:= undefined; is_boolean(Name) ->
    ["this is taken as its name, though it looks like a setting that is missing"];
of_name(_Config) ->
    [].


of_listener(#{notify := Flag}) when is_boolean(Flag) ->
    ["option notify takes a pid or a registered name, not a boolean, so nobody gets its notices"];
of_listener(_Config) ->
    [].


of_role(#{role := client, cluster := none}) ->
    ["role `client` does nothing without the option cluster, so its writes stay on this node"];
of_role(_Config) ->
    [].


of_ttl(0) ->
    ["a ttl of 0 or less expires each entry as it is stored; for no expiry use `infinity`"];
of_ttl(_Ttl) ->
    [].


-spec of_refresh(timeout() | float(), Ttl :: timeout()) -> [string()].
of_refresh(infinity, _Ttl) ->
    [];
of_refresh(Share, infinity) when is_float(Share) ->
    ["refresh_after is a share of the ttl, so an entry with no ttl is never reloaded"];
of_refresh(Age, Ttl) when is_float(Age), Age >= 1; is_integer(Age), Age >= Ttl ->
    ["refresh_after is not below the ttl, so an entry expires before it can be reloaded"];
of_refresh(_Age, _Ttl) ->
    [].
