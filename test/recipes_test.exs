defmodule Roost.RecipesTest do
  # The recipes of docs/migrating.md, compiled from the page and run over time and in races.
  use Roost.Case, async: true

  @page Path.expand("../docs/migrating.md", __DIR__)

  setup_all do
    [limit, quota, sessions, tokens, locks] =
      for [source] <-
            Regex.scan(
              ~r/^defmodule MyApp\.(?:RateLimit|Quota|Sessions|Tokens|Locks) .*?^end$/ms,
              File.read!(@page)
            ),
          {module, _code} <- Code.compile_string(source, @page),
          do: module

    %{
      allow?: &limit.allow?(&1, :client),
      spend: &quota.spend(&1, :client, &2),
      replace: &sessions.replace/3,
      rotate: &tokens.rotate/3,
      with_all: &locks.with_all/3
    }
  end

  defp every(millis, cache, count, request) do
    for _ <- 1..count, do: tap(request.(cache), fn _ -> advance(cache, millis) end)
  end

  test "a client who keeps to the limit is never refused", %{allow?: allow?, spend: spend} do
    for cache <- each_atomic_cache() do
      assert every(25_000, cache, 14, allow?) == List.duplicate(true, 14)
      assert every(25_000, cache, 14, &spend.(&1, 30)) == List.duplicate(:ok, 14)
    end
  end

  test "refused requests do not prolong the window", %{allow?: allow?, spend: spend} do
    for cache <- each_atomic_cache() do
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

  test "with ttl: :keep that count resets, so a client who keeps to the limit is never refused" do
    count = fn
      {:ok, n} -> {:put, n + 1, ttl: :keep}
      :error -> {:put, 1, ttl: :keep}
    end

    for cache <- each_cache(ttl: 60_000) do
      counts = every(25_000, cache, 14, &(Roost.compute(&1, :n, count) && Roost.get(&1, :n)))
      assert counts == Enum.take(Stream.cycle(1..3), 14)
    end
  end

  test "a replaced session keeps its deadline, and is never revived", %{replace: replace} do
    for cache <- each_cache() do
      advance(fill(cache, [:id], ttl: 100), 60)
      assert {replace.(cache, :id, :new), Roost.ttl(cache, :id)} == {{:ok, :id}, {:ok, 40}}
      advance(cache, 40)
      assert {replace.(cache, :id, :newer), keys(cache)} == {:error, []}
    end
  end

  test "callers that race exchange each token once", %{rotate: rotate} do
    {cache, test} = {Roost.new(), self()}
    exchange = fn token -> send(test, token) && :erlang.yield() && token + 1 end
    Roost.put(cache, :account, 0)
    in_parallel(1..50, fn _ -> rotate.(cache, :account, exchange) end)
    assert Process.info(self(), :messages) == {:messages, Enum.to_list(0..49)}
  end

  test "locks on keys in any order lose no write and never deadlock", %{with_all: with_all} do
    cache = Roost.new()
    add = &Roost.put(cache, &1, tap(Roost.get(cache, &1, 0), fn _ -> :erlang.yield() end) + 1)
    orders = Enum.take(Stream.cycle([[:a, :b], [:b, :c], [:c, :a], [:b, :a], [:a, :a]]), 50)
    results = in_parallel(orders, &with_all.(cache, &1, fn -> Enum.each(&1, add) end))
    assert {Enum.uniq(results), contents(cache)} == {[{:ok, :ok}], %{a: 50, b: 30, c: 20}}
  end
end
