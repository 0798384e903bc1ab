%% @private
%% Where a batch of entries comes from. It goes with them into a snapshot or to another node.
-module(roost_origin).

-export([of_batch/2, unknown/0, version/1, source/2, can_decode/1]).

-export_type([origin/0, version/0]).

-include("../base/roost_internal.hrl").

-type origin() :: #{version := version() | none, vm := term(), otp := pos_integer() | unknown}.

%% The cache's option, or else the digest of the code.
-type version() :: {set, term()} | binary().


%% Only loaded entries need the version, which may be costly to work out.
-spec of_batch(roost_nif:cache(), [roost_import:entry()]) -> origin().
of_batch(Cache, Entries) ->
    Version = case lists:keymember(loaded, ?KIND, Entries) of
                  true -> version(Cache);
                  false -> none
              end,
    #{version => Version, vm => vm(), otp => otp()}.


%% For a snapshot of format 1.
-spec unknown() -> origin().
unknown() ->
    #{version => none, vm => unknown, otp => unknown}.


-spec version(roost_nif:cache()) -> version() | stopped.
version(Cache) ->
    case roost_store:setting(Cache, version) of
        code -> roost_code_digest:get();
        SetOrStopped -> SetOrStopped
    end.


-spec source(origin(), file | node) -> roost_portable:source().
source(#{vm := Vm}, Way) ->
    case vm() of
        Vm -> this_vm;
        _Other -> Way
    end.


%% Whether this OTP is known to have each kind of term that the batch may hold.
-spec can_decode(origin()) -> boolean().
can_decode(#{otp := Otp}) ->
    is_integer(Otp) andalso Otp =< otp().


otp() ->
    list_to_integer(erlang:system_info(otp_release)).


%% A restart of the system in one OS process starts its pids again, and erases this too.
vm() ->
    case persistent_term:get(?MODULE, none) of
        none ->
            persistent_term:put(?MODULE, {os:getpid(), os:system_time(nanosecond)}),
            vm();
        Vm ->
            Vm
    end.
