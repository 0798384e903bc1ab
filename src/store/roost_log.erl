%% @private
%% Log lines about a cache.
-module(roost_log).

-export([name/1]).


%% A cache is named by its id if it has no name and its handle is not at hand.
-spec name(roost_nif:cache() | roost_nif:cache_id()) -> unicode:chardata().
name(Id) when is_integer(Id) ->
    "without a name";
name(Cache) ->
    case roost_store:label(Cache) of
        Name when is_atom(Name) -> roost_shape:of_setting(Name);
        _Handle -> "without a name"
    end.
