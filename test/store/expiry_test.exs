defmodule Roost.ExpiryTest do
  use Roost.Case, async: true

  test "a value is served until its deadline, to the millisecond" do
    for ttl <- [1, 1_000, 10_000, :timer.hours(24 * 400)] do
      cache = fill(frozen_cache(ttl: ttl), [:a])
      advance(cache, ttl - 1)
      assert {Roost.get(cache, :a), Roost.ttl(cache, :a)} == {:a, {:ok, 1}}
      advance(cache, 1)
      assert {Roost.get(cache, :a), Roost.ttl(cache, :a)} == {nil, :error}
    end
  end

  test "no value is served after its deadline on the real clock" do
    cache = Roost.new()

    for ttl <- 1..20 do
      Roost.put(cache, :a, 1, ttl)
      deadline = System.monotonic_time(:microsecond) + ttl * 1_000
      eventually(fn -> System.monotonic_time(:microsecond) >= deadline end)
      assert Roost.lookup(cache, :a) == :error
    end
  end

  test "no call sees an expired entry" do
    for {call, expected} <- [
          {&Roost.peek(&1, :a), :error},
          {&Roost.take(&1, :a), :error},
          {&Roost.expire(&1, :a, 100), :error},
          {&Roost.get_many(&1, [:a]), %{}},
          {&Roost.put_new(&1, :a, 1), :ok},
          {&Roost.incr(&1, :a), {:ok, 1}},
          {&Roost.update(&1, :a, :default, fn old -> old end), {:ok, :default}},
          {&Roost.fetch(&1, :a, fn -> {:ok, :new} end), {:ok, :new}},
          {&Roost.pop/1, :error},
          {&Roost.top(&1, 1), []},
          {&keys/1, []}
        ],
        options <- each_policy(4) do
      cache = fill(frozen_cache(options), [:a], 10)
      advance(cache, 10)
      assert call.(cache) == expected
    end
  end

  test "a write's ttl overrides the cache's, in each form" do
    cache = frozen_cache(ttl: 100)

    for {options, ttl} <- [
          {[], 100},
          {5, 5},
          {[ttl: 500], 500},
          {%{ttl: 7}, 7},
          {[ttl: 1, ttl: 2], 1},
          {:infinity, :infinity}
        ] do
      assert Roost.ttl(fill(cache, [:a], options), :a) == {:ok, ttl}
    end
  end

  test "a ttl of 0 or less has already expired: it hides the old value and evicts nothing" do
    for ttl <- [0, -1, -(2 ** 70)] do
      cache = Roost.new(max_entries: 2) |> fill([:a, :b]) |> fill([:c, :a], ttl)
      assert keys(cache) == [:b]
    end
  end

  test "expire shortens, lengthens and removes a deadline" do
    cache = fill(frozen_cache(), [:short, :long, :forever], 100)

    for {key, ttl} <- [short: 10, long: 200, forever: :infinity],
        do: Roost.expire(cache, key, ttl)

    for {step, left} <- [{10, [:forever, :long]}, {189, [:forever, :long]}, {1, [:forever]}] do
      advance(cache, step)
      Roost.purge(cache)
      assert {keys(cache), Roost.size(cache)} == {left, length(left)}
    end
  end

  test "idle_ttl is renewed by reads and writes, and not by looking" do
    cache = fill(frozen_cache(idle_ttl: 100), [:fetched, :looked_at, :read, :written])
    advance(cache, 99)
    Roost.fetch(cache, :fetched, forbidden_loader())
    Roost.get(cache, :read)
    Roost.put(cache, :written, 1)
    assert {Roost.peek(cache, :looked_at), map_size(contents(cache))} == {{:ok, :looked_at}, 4}
    assert Roost.ttl(cache, :looked_at) == {:ok, 1}
    advance(cache, 99)
    assert Roost.purge(cache) == 1
    assert keys(cache) == [:fetched, :read, :written]
  end

  test "reads keep an idle entry no longer than its ttl" do
    cache = fill(frozen_cache(idle_ttl: 100, ttl: 250), [:a])
    reads = for _ <- 1..5, do: advance(cache, 50) && Roost.get(cache, :a)
    assert reads == [:a, :a, :a, :a, nil]
  end

  test "a ttl that is shorter than idle_ttl ends an entry that nobody reads" do
    cache = fill(frozen_cache(idle_ttl: 100), [:a], ttl: 30)
    advance(cache, 30)
    assert Roost.lookup(cache, :a) == :error
  end

  test "purge removes and counts the expired entries" do
    cache = frozen_cache() |> fill(1..10) |> fill(11..20, 5)
    advance(cache, 5)
    assert Roost.purge(cache) == 10
    assert {Roost.purge(cache), Roost.size(cache)} == {0, 10}
  end

  test "expired entries leave before live ones, however often they were read" do
    for options <- each_policy(200) do
      cache = options |> frozen_cache() |> fill(1..100) |> fill(101..200, 10)
      for _ <- 1..3, do: Roost.get_many(cache, Enum.to_list(101..200))
      advance(cache, 10)
      assert keys(fill(cache, 201..300)) == Enum.concat(1..100, 201..300)
      assert %{evictions: 0, expirations: 100} = Roost.stats(cache)
    end
  end

  test "expired entries leave a cache that nobody calls" do
    cache = fill(Roost.new(ttl: 1, notify: self()), [:a])
    assert_receive {:roost, ^cache, [{:expired, :a, :a}]}
    assert %{entries: 0, bytes: 0} = Roost.stats(cache)
  end

  test "a fresh value survives the readers that found its expired predecessor" do
    for policy <- [:adaptive, :lru] do
      cache = frozen_cache(policy: policy)

      while_repeating([fn -> Roost.get(cache, :a) end, fn -> Roost.purge(cache) end], fn ->
        for fresh <- 1..20_000 do
          Roost.put(cache, :a, :old, 1)
          advance(cache, 1)
          Roost.put(cache, :a, fresh)
          assert Roost.get(cache, :a) == fresh
        end
      end)
    end
  end

  test "ttl_jitter shortens each lifetime by up to its share" do
    for cache <- each_cache(ttl: 10_000, ttl_jitter: 0.2) do
      fill(cache, 1..200)
      for key <- 201..400, do: Roost.fetch(cache, key, &{:ok, &1})

      for keys <- [1..200, 201..400] do
        {least, most} = Enum.min_max(for key <- keys, do: elem(Roost.ttl(cache, key), 1))
        assert least in 8_000..8_300 and most in 9_700..10_000
      end

      assert Roost.ttl(fill(cache, [0], :infinity), 0) == {:ok, :infinity}
    end
  end

  test "expire sets the very lifetime that it is given, whatever the jitter" do
    for cache <- each_cache(ttl_jitter: 1.0), key <- 1..20 do
      fill(cache, [key])
      :ok = Roost.expire(cache, key, 60_000)
      assert Roost.ttl(cache, key) == {:ok, 60_000}
    end
  end
end
