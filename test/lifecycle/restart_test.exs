defmodule Roost.RestartTest do
  use Roost.Case, async: true

  # Evaluates each piece of Erlang in a boot of its own, with `init:restart()` between them.
  defp across_boots(pieces) do
    last = length(pieces) - 1

    clauses =
      for {piece, boot} <- Enum.with_index(pieces) do
        next = if boot == last, do: ~s[io:put_chars("done"), halt()], else: "init:restart()"

        ~s["#{boot}" -> os:putenv("ROOST_BOOT", "#{boot + 1}"), (fun() -> #{piece} end)(), #{next}]
      end

    script = """
    {ok, _} = application:ensure_all_started(roost),
    case os:getenv("ROOST_BOOT") of #{Enum.join(clauses, "; ")} end.
    """

    erl = Path.join([:code.root_dir(), "bin", "erl"])
    paths = for app <- [:roost, :elixir, :logger], do: Application.app_dir(app, "ebin")
    args = ["-noinput", "-eval", script, "-pa" | paths]
    env = [{"ROOST_BOOT", "0"}, {"ERL_CRASH_DUMP_SECONDS", "0"}]
    assert System.cmd(erl, ~w(+S 1 +sbwt none) ++ args, env: env) == {"done", 0}
  end

  test "a restarted system has no caches, each time" do
    boot = """
    [] = roost_nif:names(),
    unknown = try roost:get(plain, key) catch error:badarg -> unknown end,
    {ok, _} = roost:start_cache(plain),
    {ok, _} = roost:start_cache(shared, [{cluster, invalidate}]),
    error = roost:lookup(plain, key),
    {ok, 1} = roost:fetch(plain, key, fun() -> {ok, 1} end, [{tags, [make_ref()]}]),
    {ok, 1} = roost:lookup(plain, key),
    Test = self(),
    Hang = fun() -> Test ! loading, timer:sleep(infinity) end,
    spawn(fun() -> roost:fetch(plain, hung, Hang) end),
    receive loading -> ok end
    """

    across_boots([boot, boot, boot])
  end

  test "a system that had no cache restarts" do
    across_boots(["ok", "{ok, _} = roost:start_cache(first)"])
  end

  test "the memory of the last boot's caches is freed, even if one holds its own handle" do
    fill = """
    os:putenv("ROOST_EMPTY", integer_to_list(erlang:memory(total))),
    {ok, _} = roost:start_cache(named),
    Private = roost:new([]),
    ok = roost:put(Private, itself, Private),
    [ok = roost:put(C, K, binary:copy(<<K>>, 1000000))
     || C <- [named, Private], K <- lists:seq(1, 40)]
    """

    await_freed = """
    Limit = list_to_integer(os:getenv("ROOST_EMPTY")) + 20000000,
    Await = fun Again(Tries) when Tries > 0 ->
      erlang:memory(total) < Limit orelse (timer:sleep(2) =:= ok andalso Again(Tries - 1))
    end,
    Await(15000)
    """

    across_boots([fill, await_freed])
  end
end
