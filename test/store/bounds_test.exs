defmodule Roost.BoundsTest do
  use Roost.Case, async: true

  @megabyte 1024 * 1024

  defp flood(cache, writes, value, check) do
    while_repeating([fn -> check.() && :erlang.yield() end], fn ->
      in_parallel(1..System.schedulers_online(), fn writer ->
        for n <- 1..writes do
          :ok = Roost.put(cache, {writer, n}, value.(n))
          if rem(n, 16) == 0, do: check.()
        end
      end)
    end)
  end

  for bound <- [1, 7, 1_000] do
    test "a bound of #{bound} entries holds at every moment while all schedulers write" do
      bound = unquote(bound)

      for options <- each_policy(bound) do
        cache = Roost.new(options)
        flood(cache, max(100 * bound, 5_000), & &1, fn -> assert Roost.size(cache) <= bound end)
        assert map_size(contents(cache)) == Roost.size(cache)
        assert Roost.size(cache) >= max(1, bound - System.schedulers_online())
      end
    end

    test "a bound in bytes for about #{bound} entries holds at every moment" do
      bound = unquote(bound) * 1_300

      for policy <- [:adaptive, :lfu] do
        cache = Roost.new(max_bytes: bound, policy: policy)
        values = List.to_tuple(for size <- 1..10, do: bytes(1_000 - size * size * 3))
        check = fn -> assert Roost.stats(cache).bytes <= bound end
        flood(cache, max(100 * unquote(bound), 5_000), &elem(values, rem(&1, 10)), check)
        assert Roost.stats(cache).bytes > bound - 1_300 * System.schedulers_online()
      end
    end
  end

  test "nothing is evicted until the cache is full" do
    for options <- each_policy(5_000) do
      assert %{entries: 5_000, evictions: 0} = Roost.stats(fill(Roost.new(options), 1..5_000))
    end
  end

  test "a cache full of hot keys still returns what was just put" do
    for options <- each_policy(100) do
      cache = Roost.new(options)
      for _ <- 1..20, do: replay(cache, Enum.to_list(1..100))
      for key <- 101..2_000, do: assert(Roost.get(fill(cache, [key]), key) == key)
    end
  end

  test "the hit ratio recovers after the whole key set changes" do
    :rand.seed(:exsss, 1)
    cache = Roost.new(max_entries: 1_000)
    requests = fn era, count -> for _ <- 1..count, do: {era, :rand.uniform(900)} end

    for era <- 1..3 do
      replay(cache, requests.(era, 30_000))
      assert replay(cache, requests.(era, 20_000)) > 0.95
    end
  end

  for schedulers <- [1, 64] do
    test "a 10 MB value fits a full 100 MB cache on #{schedulers} schedulers" do
      in_new_vm([flags: ["+S", "#{unquote(schedulers)}:#{unquote(schedulers)}"]], fn ->
        cache = Roost.new(max_bytes: 100 * @megabyte)
        {small, large} = {bytes(100_000), bytes(10 * @megabyte)}
        for key <- 1..1_100, do: Roost.put(cache, key, small)

        for key <- 1..12 do
          assert Roost.put(cache, {:large, key}, large) == :ok
          assert Roost.get(cache, {:large, key}) == large
        end
      end)
    end
  end

  test "a value larger than the cache removes its key's old value and no other" do
    large = bytes(@megabyte)

    for write <- [
          &Roost.put(&1, :a, large),
          &Roost.push(&1, :a, large),
          &Roost.put(&1, :a, 1, tags: [large]),
          &Roost.put(&1, :a, fn -> large end),
          &Roost.update(&1, :a, nil, fn _ -> large end)
        ] do
      cache = fill(Roost.new(max_bytes: @megabyte), [:a, :b])
      assert write.(cache) == {:error, :too_large}
      assert keys(cache) == [:b]
    end
  end

  test "a key over 1 MiB is refused, misses, and is loaded without being stored" do
    {cache, key} = {Roost.new(), bytes(@megabyte + 1)}
    assert Roost.put(cache, key, 1) == {:error, :too_large}
    assert Roost.incr(cache, key) == {:error, :too_large}
    assert Roost.fetch(cache, key, fn -> {:ok, 1} end) == {:ok, 1}
    assert Roost.fetch_many(cache, [key], fn [_] -> {:ok, %{key => 1}} end) == {:ok, %{key => 1}}
    assert {Roost.lookup(cache, key), Roost.delete(cache, key)} == {:error, :ok}
    assert Roost.size(cache) == 0
    assert Roost.put(cache, bytes(@megabyte - 16), 1) == :ok
  end

  test "a value that grows evicts others and not itself" do
    for policy <- [:adaptive, :lru, :lfu] do
      cache = fill(Roost.new(max_bytes: 20_000, policy: policy), 1..100)
      assert Roost.put(cache, 1, bytes(19_000)) == :ok
      assert Roost.get(cache, 1) == bytes(19_000)
      assert Roost.stats(cache).bytes <= 20_000
    end
  end

  describe "resize" do
    test "shrinking holds on return, and growing makes room" do
      for policy <- [:adaptive, :lru, :lfu] do
        cache = fill(Roost.new(max_entries: 5_000, policy: policy), 1..5_000)
        assert Roost.resize(cache, max_entries: 10) == :ok
        assert %{entries: 10, max_entries: 10, evictions: 4_990} = Roost.stats(cache)
        Roost.resize(cache, max_entries: 100)
        assert Roost.size(fill(cache, -1..-200//-1)) == 100
      end
    end

    test "either bound can be added or lifted, and the other stays" do
      cache = fill(Roost.new(max_entries: 1_000), 1..1_000)
      Roost.resize(cache, max_bytes: 10_000)
      assert %{max_entries: 1_000, max_bytes: 10_000, bytes: bytes} = Roost.stats(cache)
      assert bytes in 9_000..10_000
      Roost.resize(cache, %{max_entries: :infinity, max_bytes: :infinity})
      assert Roost.size(fill(cache, 1..2_000)) == 2_000
    end

    test "the new bound holds on return while others write" do
      cache = Roost.new()

      while_repeating([fn -> Roost.put(cache, System.unique_integer(), 1) end], fn ->
        for _ <- 1..50, bound <- [1_000, 3] do
          Roost.resize(cache, max_entries: bound)
          assert Roost.size(fill(cache, 1..50)) <= bound
        end
      end)
    end
  end
end
