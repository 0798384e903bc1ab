%% False, not an exception, for an improper list when used in a guard.
-define(IS_PROPER_LIST(Term), (length(Term) >= 0)).

%% In the dictionary of a process that is inside roost:defer/1: its removals so far.
-define(DEFERRED, '$roost_deferred').

%% One fetch. The NIF has the same default timeout, for a fetch without options.
-record(request, {
          cache :: roost_nif:cache(),
          %% Whether the loader takes one key or a list.
          kind = one :: one | many,
          loader :: roost:loader(),
          ttl = default :: roost_nif:ttl(),
          tags = [] :: [term()],
          %% `none' only while a detached fetch looks at its keys, and takes no lease.
          timeout = 15000 :: timeout() | none,
          refresh_after = default :: roost_nif:refresh_after(),
          detach = false :: boolean(),
          %% Set at the first wait, unless a backend has to wait before that.
          deadline = unset :: roost_fetch:deadline() | unset,
          %% Where the keys are leased: a module with the functions of roost_leases, and its state.
          leases = roost_leases :: module(),
          state :: term()
         }).
