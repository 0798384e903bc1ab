defmodule Roost.RecipesTest do
  # The counters of docs/migrating.md, compiled from the page and run over several windows.
  use Roost.Case, async: true

  @page Path.expand("../docs/migrating.md", __DIR__)

  setup_all do
    [{limit, _}, {quota, _}] =
      for [source] <-
            Regex.scan(~r/^defmodule MyApp\.(?:RateLimit|Quota) .*?^end$/ms, File.read!(@page)),
          module <- Code.compile_string(source, @page),
          do: module

    %{allow?: &limit.allow?(&1, :client), spend: &quota.spend(&1, :client, &2)}
  end

  defp every(millis, cache, count, request) do
    for _ <- 1..count, do: tap(request.(cache), fn _ -> advance(cache, millis) end)
  end

  test "a client who keeps to the limit is never refused", %{allow?: allow?, spend: spend} do
    for cache <- each_cache() do
      assert every(25_000, cache, 14, allow?) == List.duplicate(true, 14)
      assert every(25_000, cache, 14, &spend.(&1, 30)) == List.duplicate(:ok, 14)
    end
  end

  test "refused requests do not prolong the window", %{allow?: allow?, spend: spend} do
    for cache <- each_cache() do
      allowed = [true, true, true, false, false, false]
      assert every(11_000, cache, 12, allow?) == allowed ++ allowed
      spent = [:ok, :ok, :refused, :refused, :refused, :refused]
      assert every(11_000, cache, 12, &spend.(&1, 50)) == spent ++ spent
    end
  end

  test "callers that race get exactly the limit", %{allow?: allow?, spend: spend} do
    cache = frozen_cache()
    assert 1..50 |> in_parallel(fn _ -> allow?.(cache) end) |> Enum.count(& &1) == 3
    assert 1..50 |> in_parallel(fn _ -> spend.(cache, 10) end) |> Enum.count(&(&1 == :ok)) == 10
  end

  test "a count kept with compute outlives its window, as the page warns" do
    cache = frozen_cache(ttl: 60_000)
    Roost.put(cache, :count, 0)
    every(25_000, cache, 14, &Roost.compute(&1, :count, fn {:ok, n} -> {:put, n + 1} end))
    assert Roost.get(cache, :count) == 14
  end

  test "start_link gives no pid for a name in use, as the page says" do
    Process.flag(:trap_exit, true)
    start_supervised!({Roost, name: __MODULE__})
    assert Roost.start_link(name: __MODULE__) == {:error, :already_started}
  end
end
