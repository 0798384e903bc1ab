%% Calls a NIF on a cache. The rare calls that it can't finish alone go on in roost_native.
-define(NATIVE(Function, Cache),
        try
            roost_nif:Function(Cache)
        catch
            error:Reason -> roost_native:recover(Reason, Function, [Cache])
        end).
-define(NATIVE(Function, Cache, A),
        try
            roost_nif:Function(Cache, A)
        catch
            error:Reason -> roost_native:recover(Reason, Function, [Cache, A])
        end).
-define(NATIVE(Function, Cache, A, B),
        try
            roost_nif:Function(Cache, A, B)
        catch
            error:Reason -> roost_native:recover(Reason, Function, [Cache, A, B])
        end).

%% False, not an exception, for an improper list when used in a guard.
-define(IS_PROPER_LIST(Term), (length(Term) >= 0)).

%% One fetch. The NIF has the same default timeout, for a fetch without options.
-record(request, {
          cache :: roost_nif:cache(),
          key :: roost:key(),
          loader :: roost:loader(),
          ttl = default :: roost_nif:ttl(),
          tags = [] :: [term()],
          timeout = 15000 :: timeout(),
          refresh_after = infinity :: timeout()
         }).
