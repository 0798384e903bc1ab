%% False, not an exception, for an improper list when used in a guard.
-define(IS_PROPER_LIST(Term), (length(Term) >= 0)).

%% The key of the process dictionary that is set while the process is inside a user's function.
-define(CONTEXT, '$roost_context').

%% Wraps the error that the function of `get_or_store' returned, to tell it from Roost's own.
-define(RETURNED, '$roost_returned').

%% `{?WRITE, #write{}}' holds options that are already checked, in a `compute' of Roost's own.
-define(WRITE, '$roost_write').

%% The error of a call on a cache's store, once that has stopped. roost_dispatch turns it into the
%% exception that users get.
-define(STOPPED, roost_cache_stopped).

%% The tag of a NIF's answer that encodes a value. roost_store:value/1 decodes it.
-define(IS_SPECIAL(Answer), (element(1, Answer) =:= '$roost')).

%% The place of its kind in a roost_import:entry().
-define(KIND, 7).

%% The write options, with their defaults. It travels whole from roost_options to the NIF, whose
%% `WriteOptions' reads the fields in this order.
-record(write, {
          ttl = default :: timeout() | default | keep,
          tags = [] :: [term()] | keep,
          %% Not an option: it follows from the call.
          kind = put :: roost_operation:kind()
         }).

%% What a process is in the middle of, innermost first. roost_context keeps it.
-record(context, {
          defers = [] :: [roost_defer:state()],
          loads = [] :: [roost_loader:load()],
          updates = [] :: [{roost:cache(), roost:key()}]
         }).

%% One fetch. The NIF has the same default timeout, for a fetch without options.
-record(request, {
          cache :: roost_nif:cache(),
          %% Whether the loader takes one key or a list.
          kind = one :: one | many,
          loader :: roost:loader(),
          write = #write{} :: #write{},
          %% `none' only while a detached fetch looks at its keys, and takes no lease.
          timeout = 15000 :: timeout() | none,
          refresh_after = default :: roost_nif:refresh_after(),
          refresh = background :: background | wait,
          detach = false :: boolean(),
          %% Set in a worker, which runs the loader as a job and kills it after this long.
          job = none :: {reload | detached, timeout()} | none,
          %% Set for a caller on another node whose loads may read uncommitted data.
          is_private = false :: boolean(),
          %% Set at the first wait, unless a backend has to wait before that.
          deadline = unset :: roost_deadline:deadline() | unset,
          %% Where the keys are leased: a roost_lease_source, and its state.
          leases = roost_leases :: module(),
          state :: term()
         }).
