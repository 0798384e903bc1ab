defmodule Roost.ZeroCopyTest do
  # The process that publishes, and its clock, are shared by all caches.
  use Roost.Case, async: false

  setup do
    on_exit(fn -> eventually(fn -> :roost_zero_copy.advance_clock(0) && batches() == [] end) end)
  end

  defp value(key, size \\ 20),
    do: %{key: key, items: Enum.to_list(1..size), text: bytes(100), fun: &abs/1}

  defp batches, do: for({key, {:roost_zero_copy, _}} <- :persistent_term.get(), do: key)

  defp published(cache, keys, size \\ 20) do
    Enum.each(keys, &Roost.put(cache, &1, value(&1, size), tags: [:all]))
    warm(cache, keys)
  end

  defp warm(cache, keys) do
    # A review in the middle of these reads would put off the rest of the keys to a later one.
    :sys.suspend(:roost_zero_copy, :infinity)
    for _ <- 1..4, do: Roost.get_many(cache, Enum.to_list(keys))
    :sys.resume(:roost_zero_copy, :infinity)
    # Reviews are at least this far apart.
    :roost_zero_copy.advance_clock(2_000)
    publish_all()
    cache
  end

  # Each tick publishes at most one batch of a cache.
  defp publish_all do
    before = batches()
    :roost_zero_copy.advance_clock(0)
    if batches() -- before != [], do: publish_all()
  end

  test "every read gives a published value without a copy, under each policy and mode" do
    for cache <- each_cache(zero_copy: true) do
      published(cache, 1..50)
      %{hits: hits, zero_copy_hits: shared, zero_copy_bytes: bytes} = Roost.stats(cache)
      assert :erts_debug.same(Roost.get(cache, 7), Roost.get(cache, 7))
      assert Roost.lookup(cache, 7) == {:ok, value(7)}
      assert Roost.fetch(cache, 7, forbidden_loader()) == {:ok, value(7)}
      assert Roost.fetch(cache, 7, forbidden_loader(), ttl: 5) == {:ok, value(7)}
      assert Roost.get_many(cache, [7]) == %{7 => value(7)}
      assert Roost.fetch_many(cache, [7], forbidden_loader()) == {:ok, %{7 => value(7)}}

      assert {Roost.stats(cache).hits - hits, Roost.stats(cache).zero_copy_hits - shared} ==
               {7, 7}

      assert bytes >= 50 * 8 * :erts_debug.size(value(7))
      Roost.stop_cache(cache)
    end
  end

  test "a part that repeats is charged once, as the VM keeps it" do
    owner = Map.new(1..20, &{:"field #{&1}", "value #{&1}"})
    rows = for id <- 1..6_000, do: %{id: id, owner: owner}
    cache = Roost.new(zero_copy: true)
    Roost.put(cache, :rows, rows)
    before = :persistent_term.info().memory

    assert Roost.get(warm(cache, [:rows]), :rows) == rows
    taken = :persistent_term.info().memory - before
    assert_in_delta Roost.stats(cache).zero_copy_bytes, taken, taken / 10
    assert Roost.stats(cache).zero_copy_hits > 0
    Roost.stop_cache(cache)
  end

  test "no write, removal or expiry leaves a published value to be read" do
    cache = published(frozen_cache(zero_copy: true, ttl: 1_000), 1..9)
    Roost.put(cache, 1, value(:new))
    Roost.update(cache, 2, nil, &%{&1 | key: :new})
    Roost.delete(cache, 3)
    assert Roost.take(cache, 4) == {:ok, value(4)}
    Roost.expire(cache, 5, 0)

    assert Roost.get_many(cache, [1, 2, 3, 4, 5, 6]) == %{
             1 => value(:new),
             2 => value(:new),
             6 => value(6)
           }

    Roost.delete_tag(cache, :all)
    assert Roost.get(cache, 6) == nil
    Roost.stop_cache(cache)
  end

  test "a value that looks like a place is a value" do
    cache = Roost.new(zero_copy: true)

    for value <- [{:"$roost_place", 1, 1}, {:"$roost_place", :a, :b}] do
      Roost.put(cache, :key, value)
      assert {Roost.get(cache, :key), Roost.get(cache, :other, value)} == {value, value}
    end
  end

  test "batches count toward max_bytes, and make way for a large value or a smaller bound" do
    for change <- [&Roost.put(&1, :large, bytes(950_000)), &Roost.resize(&1, max_bytes: 100_000)] do
      cache = published(Roost.new(zero_copy: true, max_bytes: 1_000_000), 1..2_000, 200)
      %{bytes: bytes, zero_copy_bytes: published} = Roost.stats(cache)
      assert published > 100_000 and bytes + published <= 1_000_000
      assert change.(cache) == :ok
      assert Roost.stats(cache).zero_copy_bytes == 0
      Roost.stop_cache(cache)
    end
  end

  test "batches are given back after clear, stop_cache and the collection of a cache" do
    for ending <- [&Roost.clear/1, &Roost.stop_cache/1, fn _ -> :ok end] do
      task =
        Task.async(fn ->
          tap(published(Roost.new(zero_copy: true), 1..50), fn _ -> assert [_] = batches() end)
          |> ending.()
        end)

      Task.await(task, :infinity)
      eventually(fn -> batches() == [] end)
    end
  end

  test "batches that took free room give way when the cache fills" do
    cache = published(Roost.new(zero_copy: true, max_bytes: 4_000_000), 1..500, 200)
    assert Roost.stats(cache).zero_copy_bytes in 1_500_000..2_000_000

    for key <- 501..6_000, do: Roost.put(cache, key, value(key, 200))
    :roost_zero_copy.advance_clock(0)
    assert Roost.stats(cache).zero_copy_bytes <= 1_000_000
    Roost.stop_cache(cache)
  end

  test "dead batches go within two minutes, whether their values were deleted or are not read" do
    for ending <- [&Roost.delete_tag(&1, :all), & &1] do
      cache = published(Roost.new(zero_copy: true), 1..2_000, 1_000)
      assert length(batches()) >= 4
      ending.(cache)
      for _ <- 1..12, do: :roost_zero_copy.advance_clock(10_000)
      assert {batches(), Roost.stats(cache).zero_copy_bytes} == {[], 0}
      Roost.stop_cache(cache)
    end
  end

  test "caches whose values never last cause about one scan a minute between them" do
    in_new_vm(fn ->
      caches = for _ <- 1..3, do: Roost.new(zero_copy: true)

      seen =
        for _half_minute <- 1..120 do
          Enum.each(caches, &published(&1, 1..5))
          :roost_zero_copy.advance_clock(24_000)
          batches()
        end

      assert length(Enum.uniq(Enum.concat(seen))) in 45..70
    end)
  end

  test "a hot set that moves on is followed" do
    in_new_vm(fn ->
      cache = Roost.new(zero_copy: true)

      for round <- 1..5 do
        keys = (round * 1_000)..(round * 1_000 + 899)
        published(cache, keys, 1_000)
        assert :erts_debug.same(Roost.get(cache, keys.first), Roost.get(cache, keys.first))
        Roost.delete_tag(cache, :all)
        for _ <- 1..5, do: :roost_zero_copy.advance_clock(20_000)
      end
    end)
  end

  test "a value of 6 MiB is published, and one too large for a batch is logged once" do
    start_supervised!({Roost, name: :large_values, zero_copy: true})
    unnamed = Roost.new(zero_copy: true)

    for {cache, name} <- [{:large_values, "large_values"}, {unnamed, "without a name"}] do
      Roost.put(cache, :fits, Enum.to_list(1..400_000))
      Roost.put(cache, :over, Enum.to_list(1..600_000))

      log =
        ExUnit.CaptureLog.capture_log(fn ->
          for _ <- 1..3, do: warm(cache, [:fits, :over]) && :roost_zero_copy.advance_clock(20_000)
        end)

      assert :erts_debug.same(Roost.get(cache, :fits), Roost.get(cache, :fits))
      assert [_] = Regex.scan(~r/#{name}: .* too large for .?zero_copy/, log)
    end

    Roost.stop_cache(unnamed)
  end

  @tag :capture_log
  test "reads go on if the process dies or a batch is erased, and publishing starts again" do
    for harm <- [
          fn -> kill(Process.whereis(:roost_zero_copy)) end,
          fn -> Enum.each(batches(), &:persistent_term.erase/1) end
        ] do
      cache = published(Roost.new(zero_copy: true), 1..50)
      harm.()
      for key <- 1..50, do: assert(Roost.get(cache, key) == value(key))
      eventually(fn -> Process.whereis(:roost_zero_copy) end)

      eventually(fn ->
        :roost_zero_copy.advance_clock(20_000) &&
          :erts_debug.same(Roost.get(warm(cache, 1..50), 7), Roost.get(cache, 7))
      end)

      Roost.stop_cache(cache)
    end
  end

  test "all caches together stay far under the literal area" do
    in_new_vm([flags: ~w(+MIscs 100)], fn ->
      caches = for _ <- 1..4, do: published(Roost.new(zero_copy: true), 1..1_000, 1_000)
      total = Enum.sum(for cache <- caches, do: Roost.stats(cache).zero_copy_bytes)
      assert total in 10_000_000..21_000_000
    end)
  end
end
