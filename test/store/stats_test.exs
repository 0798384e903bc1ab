defmodule Roost.StatsTest do
  use Roost.Case, async: true

  test "a new cache has every counter at zero" do
    counters = ~w(entries bytes hits misses evictions expirations loads load_failures
                  shared_loads load_time_us remembered dropped_notices too_large templated
                  warm_failures left_out lost_entries
                  skipped_reloads abandoned_loads zero_copy_hits zero_copy_bytes cluster_gaps)a

    others = %{max_entries: :infinity, max_bytes: 256 * 1024 * 1024, hit_ratio: 0.0}
    others = Map.put(others, :recent_hit_ratio, 0.0)
    assert Roost.stats(Roost.new()) === Enum.into(counters, others, &{&1, 0})
  end

  test "too_large counts each write and load that is refused for its size" do
    for cache <- each_cache(max_bytes: 10_000) do
      Roost.put(cache, :key, bytes(20_000))
      Roost.put(cache, bytes(2_000_000), 1)
      Roost.fetch(cache, :key, fn -> {:ok, bytes(20_000)} end)
      assert Roost.compute(cache, :key, fn _ -> {:put, bytes(20_000)} end) == {:error, :too_large}
      assert Roost.stats(cache).too_large == 4
    end
  end

  test "max_entries lifts the default bound in bytes, and not one that is given" do
    assert Roost.stats(Roost.new(max_entries: 5)).max_bytes == :infinity
    assert Roost.stats(Roost.new(max_entries: 5, max_bytes: 999)).max_bytes == 999
  end

  test "each read is one hit or miss, and nothing else is" do
    cache = fill(Roost.new(), [:a])
    Roost.get(cache, :a)
    Roost.lookup(cache, :b)
    Roost.get_many(cache, [:a, :b])
    Roost.fetch(cache, :a, forbidden_loader())
    Roost.fetch(cache, :c, &{:ok, &1}, ttl: 60_000)
    Roost.fetch_many(cache, [:a, :c], forbidden_loader())
    for key <- [:a, :b], do: {Roost.peek(cache, key), Roost.ttl(cache, key)}
    assert %{hits: 5, misses: 3, hit_ratio: 0.625} = Roost.stats(cache)
  end

  test "no read goes uncounted under contention" do
    cache = fill(Roost.new(), [1])
    in_parallel(1..8, fn _ -> for n <- 1..10_000, do: Roost.get(cache, rem(n, 2)) end)
    assert %{hits: 40_000, misses: 40_000} = Roost.stats(cache)
  end

  test "evictions and expirations are told apart from deletes, and outlast a clear" do
    cache = frozen_cache(max_entries: 10, policy: :lru) |> fill(1..13) |> fill(12..13, 5)
    Roost.delete(cache, 4)
    advance(cache, 5)
    Roost.purge(cache)
    Roost.clear(cache)
    assert %{entries: 0, bytes: 0, evictions: 3, expirations: 2} = Roost.stats(cache)
  end

  test "bytes follow what is stored" do
    cache = Roost.new()

    for size <- [100_000, 10, 5_000] do
      Roost.put(cache, :a, bytes(size))
      assert (Roost.stats(cache).bytes - size) in 1..256
    end

    Roost.delete(cache, :a)
    assert Roost.stats(cache).bytes == 0
  end

  test "loads are counted with their failures, their waiters and their time" do
    cache = Roost.new()
    loader = start_load(cache, :shared)
    waiters = start_waiters(cache, :shared, 3)
    resume(loader, fn -> {:ok, Process.sleep(5)} end)
    shared_outcome([loader | waiters])
    Roost.fetch(cache, :ignored, fn -> {:ignore, 1} end)
    Roost.fetch(cache, :failed, fn -> {:error, :down} end)
    catch_throw(Roost.fetch(cache, :thrown, &throw/1))

    assert %{loads: 4, load_failures: 2, shared_loads: 3, misses: 7} = Roost.stats(cache)
    assert Roost.stats(cache).load_time_us > 0
  end
end
