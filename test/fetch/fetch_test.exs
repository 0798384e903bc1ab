defmodule Roost.FetchTest do
  use Roost.Case, async: true

  def load_sum(a, b), do: {:ok, a + b}

  test "a loader is a function of nothing, a function of the key, or an MFA" do
    cache = Roost.new()
    assert Roost.fetch(cache, :a, fn -> {:ok, 1} end) == {:ok, 1}
    assert Roost.fetch(cache, :b, &{:ok, &1}) == {:ok, :b}
    assert Roost.fetch(cache, :c, {__MODULE__, :load_sum, [1, 2]}) == {:ok, 3}
    assert contents(cache) == %{a: 1, b: :b, c: 3}
  end

  test "fifty waiters get what the loader returns, and only an ok that fits is stored" do
    large = bytes(20_000)

    for {returned, result, stored} <- [
          {{:ok, 1}, {:ok, 1}, %{key: 1}},
          {{:ok, 1, ttl: 60_000}, {:ok, 1}, %{key: 1}},
          {{:ok, 1, 0}, {:ok, 1}, %{}},
          {{:ok, large}, {:ok, large}, %{}},
          {{:ignore, 1}, {:ok, 1}, %{}},
          {{:error, :down}, {:error, :down}, %{}}
        ] do
      cache = Roost.new(max_bytes: 10_000)
      loader = start_load(cache, :key)
      waiters = start_waiters(cache, :key, 50)
      resume(loader, returned)
      assert shared_outcome([loader | waiters]) == result
      assert {contents(cache), Roost.stats(cache).loads, leases(cache)} == {stored, 1, 0}
    end
  end

  test "each of 50,000 fresh keys is loaded once, and the pool stays up" do
    {cache, loads, servers} = {Roost.new(), :counters.new(50_000, []), pool_servers()}

    load = fn key ->
      :counters.add(loads, key, 1)
      if rem(key, 8) == 0, do: :erlang.yield()
      {:ok, -key}
    end

    in_parallel(1..4, fn _ ->
      for key <- 1..50_000, do: {:ok, _} = Roost.fetch(cache, key, load)
    end)

    assert Enum.reject(1..50_000, &(:counters.get(loads, &1) == 1)) == []
    assert {pool_servers(), leases(cache)} == {servers, 0}
  end

  test "a slow key delays no other key, nor the same key of another cache" do
    cache = Roost.new(policy: :lru)
    start_load(cache, :slow)
    start_waiters(cache, :slow, 5)
    for key <- 1..1_000, do: assert(Roost.fetch(cache, key, &{:ok, &1}) == {:ok, key})
    assert Roost.fetch(Roost.new(), :slow, fn -> {:ok, 1} end) == {:ok, 1}
  end

  test "a loader runs in its caller, with the caller's dictionary and log metadata" do
    Process.put(:transaction, 7)
    Logger.metadata(request: 9)
    load = fn -> {:ok, {self(), Process.get(:transaction), Logger.metadata()}} end
    assert Roost.fetch(Roost.new(), :a, load) == {:ok, {self(), 7, [request: 9]}}
  end

  test "the ttl comes from the loader, else from fetch, else from the cache" do
    for {returned, options, ttl} <- [
          {{:ok, 1}, [], 100},
          {{:ok, 1}, [ttl: 20], 20},
          {{:ok, 1}, 20, 20},
          {{:ok, 1, tags: [:a]}, %{ttl: 20}, 20},
          {{:ok, 1, ttl: 3}, [ttl: 20], 3},
          {{:ok, 1, :infinity}, [ttl: 20], :infinity}
        ] do
      cache = frozen_cache(ttl: 100)
      Roost.fetch(cache, :a, fn -> advance(cache, 1_000) && returned end, options)
      assert Roost.ttl(cache, :a) == {:ok, ttl}
    end
  end

  test "a loaded value is never seen without its ttl" do
    cache = frozen_cache()

    while_repeating([fn -> assert Roost.ttl(cache, :a) in [:error, {:ok, 5}] end], fn ->
      for _ <- 1..20_000, do: Roost.fetch(cache, :a, &{:ok, &1, 5}) && Roost.delete(cache, :a)
    end)
  end

  test "a misspelt option raises on a hit too, and from a loader stores nothing" do
    cache = fill(Roost.new(), [:hit])

    for {key, loader, options} <- [
          {:hit, forbidden_loader(), [tll: 5]},
          {:miss, forbidden_loader(), [tll: 5]},
          {:miss, fn -> {:ok, 1, tll: 5} end, []}
        ] do
      assert_raise ArgumentError, ~r/unknown option :tll/, fn ->
        Roost.fetch(cache, key, loader, options)
      end
    end

    assert {keys(cache), leases(cache)} == {[:hit], 0}
  end

  describe "a loader that uses the cache" do
    test "may fetch a hundred other keys, side by side or nested" do
      cache = Roost.new()

      sum = fn ->
        {:ok, Enum.sum(for n <- 1..100, do: elem(Roost.fetch(cache, n, &{:ok, &1}), 1))}
      end

      assert Roost.fetch(cache, :sum, sum) == {:ok, 5_050}
      assert nested(cache, 100) == {:ok, :bottom}
      assert Roost.size(cache) == 201
    end

    test "may wait for another's load, and fetch its own key from another cache" do
      cache = Roost.new()
      [outer, inner] = for key <- [:outer, :inner], do: start_load(cache, key)
      via_other = fn -> Roost.fetch(Roost.new(), :outer, fn -> fetch_only(cache, :inner) end) end
      joining(cache, 1, fn -> resume(outer, via_other) end)
      resume(inner, {:ok, 1})
      assert shared_outcome([outer, inner]) == {:ok, 1}
    end

    test "gets a cycle error for its own key, even after deleting it" do
      cache = Roost.new()

      for first <- [fn -> :ok end, fn -> Roost.delete(cache, :a) end],
          again <- [&Roost.fetch(&1, :a, &2), &Roost.fetch_many(&1, [:a], &2)] do
        load = fn -> first.() && again.(cache, forbidden_loader()) end
        assert Roost.fetch(cache, :a, load) == {:error, :cycle}
        assert leases(cache) == 0
      end
    end

    test "ends in a cycle error when loaders fetch each other's keys" do
      for size <- [2, 3, 10], _ <- 1..20 do
        ring = for key <- 1..size, do: {Roost.new(), key}
        loaders = for {cache, key} <- ring, do: start_load(cache, key)

        for {loader, {cache, key}} <- Enum.zip(loaders, tl(ring) ++ [hd(ring)]) do
          resume(loader, fn -> fetch_only(cache, key, fn -> {:error, :cycle} end) end)
        end

        assert shared_outcome(loaders) == {:error, :cycle}
      end
    end
  end

  defp fetch_only(cache, key, loader \\ forbidden_loader()) do
    Roost.fetch(cache, key, loader, timeout: :infinity)
  end

  defp nested(_cache, 0), do: {:ok, :bottom}

  defp nested(cache, depth),
    do: Roost.fetch(cache, {:depth, depth}, fn -> nested(cache, depth - 1) end)
end
