%% @private
%% The stacks of `#context{}'. They share one key of the process dictionary, so that a call outside
%% all of them finds that out in one look.
-module(roost_context).

-export([read/1, write/2, within/3]).

-include("roost_internal.hrl").


-spec read(Field :: pos_integer()) -> list().
read(Field) ->
    element(Field, context()).


-spec write(Field :: pos_integer(), list()) -> ok.
write(Field, Stack) ->
    _ = case setelement(Field, context(), Stack) of
            Empty when Empty =:= #context{} -> erase(?CONTEXT);
            Context -> put(?CONTEXT, Context)
        end,
    ok.


%% Runs `Fun' with `Item' on top of a stack.
-spec within(Field :: pos_integer(), term(), fun(() -> Result)) -> Result.
within(Field, Item, Fun) ->
    write(Field, [Item | read(Field)]),
    try
        Fun()
    after
        %% `Fun' may have erased the whole dictionary.
        write(Field, rest(read(Field)))
    end.


rest([_Top | Rest]) -> Rest;
rest([]) -> [].


context() ->
    case get(?CONTEXT) of
        undefined -> #context{};
        Context -> Context
    end.
