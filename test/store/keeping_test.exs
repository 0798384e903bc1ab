defmodule Roost.KeepingTest do
  # What the default policy keeps where a miss is not put back.
  use Roost.Case, async: true

  defp held(cache, keys), do: Enum.count(keys, &(Roost.peek(cache, &1) != :error))

  defp skewed(keys, count) do
    :rand.seed(:exsss, 1)
    # Zipf with an exponent of 0.9, by the inverse of its continuous form.
    for _ <- 1..count,
        do: trunc(:math.pow(1 + :rand.uniform() * (:math.pow(keys + 1, 0.1) - 1), 10))
  end

  test "the newest entries stay, however they were stored" do
    for store <- [&Roost.put(&1, &2, 1), &Roost.incr/2, &Roost.fetch(&1, &2, fn -> {:ok, 1} end)] do
      cache = Roost.new(max_entries: 10_000)
      Enum.each(1..11_000, &store.(cache, &1))
      assert held(cache, 10_001..11_000) == 1_000
    end

    cache = fill(Roost.new(max_entries: 1_000), 1..1_000)
    for round <- 1..500, do: assert(held(fill(cache, a: round, b: round), a: round) == 1)
  end

  test "a cache that had room keeps its newest entries when it shrinks" do
    cache = fill(Roost.new(max_entries: 1_000_000), 1..10_000)
    Roost.resize(cache, max_entries: 2_000)
    assert held(cache, 9_501..10_000) >= 495
  end

  test "entries that are rewritten for long outlast those that were left alone" do
    cache = fill(Roost.new(max_entries: 2_000), 1..2_000)
    for _ <- 1..50, do: fill(cache, 1..2_000)
    for _ <- 1..50, do: fill(cache, 1..500)
    fill(cache, 3_001..4_000)
    assert held(cache, 1..500) >= 475
  end

  test "keys that are read once, long after their write, are there" do
    for read <- [&Roost.lookup/2, &Roost.take/2] do
      cache = fill(Roost.new(max_entries: 2_500), -2_499..1_000)
      assert Enum.count(1..100_000, &(read.(fill(cache, [&1 + 1_000]), &1) == :error)) < 200
    end
  end

  test "sessions last while they are in use, also beside other entries that are being read" do
    for others <- [[], Enum.map(skewed(200_000, 150_000), &{:page, &1})] do
      cache = Roost.new(max_entries: 20_000)
      if others != [], do: replay(cache, others)
      others = List.to_tuple(others)

      lost =
        Enum.count(1..60_000, fn session ->
          if others != {}, do: replay(cache, [elem(others, session)])
          fill(cache, [session])
          Enum.any?(1..5, &(session > 500 * &1 and Roost.get(cache, session - 500 * &1) == nil))
        end)

      assert lost == 0
    end
  end

  test "a rate limiter counts every request beside a stream of one-time keys" do
    for once <- [&Roost.put(&1, &2, 1), &Roost.fetch(&1, &2, fn -> {:ok, 1} end)] do
      cache = Roost.new(max_entries: 2_000)

      allowed =
        Enum.count(1..5_000, fn request ->
          for n <- 1..10, do: once.(cache, {request, n})
          Roost.incr(cache, {:client, rem(request, 100)}) <= {:ok, 5}
        end)

      assert allowed == 500
    end
  end

  test "large values hit better than under lru on many schedulers" do
    in_new_vm([flags: ~w(+S 8:8)], fn ->
      {value, requests} = {bytes(1_000_000), skewed(2_000, 6_000)}

      [adaptive, lru] =
        for policy <- [:adaptive, :lru] do
          cache = Roost.new(max_bytes: 64 * 1024 * 1024, policy: policy)
          Enum.each(requests, &Roost.fetch(cache, &1, fn -> {:ok, value} end))
          Roost.stats(cache).hit_ratio
        end

      assert adaptive > lru + 0.06
    end)
  end

  test "a large newcomer among small entries outlasts the next writes" do
    large = bytes(200_000)

    for store <- [&Roost.put(&1, &2, large), &Roost.fetch(&1, &2, fn -> {:ok, large} end)] do
      cache = Roost.new(max_bytes: 4 * 1024 * 1024)
      replay(cache, skewed(500_000, 200_000))

      for round <- 1..20 do
        store.(cache, {:large, round})
        replay(cache, for(n <- 1..200, do: {round, n}))
        assert held(cache, large: round) == 1
      end
    end
  end

  test "a restore into less room keeps the most used" do
    path = Path.join(temporary_folder(), "used")

    for options <- [[], [max_entries: 10_000], [policy: :lfu]] do
      saved = fill(Roost.new(options), 1..10_000)
      most_used = Enum.take_every(1..10_000, 20)

      for key <- Enum.to_list(1..10_000) ++ Enum.flat_map(1..10, fn _ -> most_used end),
          do: Roost.get(saved, key)

      {:ok, 10_000} = Roost.save(saved, path)

      small = Roost.new(max_entries: 1_000)
      {:ok, _} = Roost.restore(small, path)
      assert held(small, most_used) >= 475
    end
  end

  test "recent_hit_ratio and the forecast follow a change of workload" do
    cache = frozen_cache(max_entries: 1_000)
    replay(cache, skewed(1_200, 500_000))
    assert Roost.stats(cache).recent_hit_ratio > 0.9

    :rand.seed(:exsss, 1)

    for _ <- 1..8 do
      advance(cache, 10_000)
      replay(cache, for(_ <- 1..10_000, do: -:rand.uniform(4_000)))
    end

    assert %{hit_ratio: total, recent_hit_ratio: recent} = Roost.stats(cache)
    assert total > 0.8 and abs(recent - 0.25) < 0.02
    assert {:ok, [{0.5, _}, {1.0, ^recent}, {2.0, doubled}, {4.0, _}]} = Roost.forecast(cache)
    assert_in_delta doubled, 0.5, 0.08

    advance(cache, 60_000)
    assert Roost.stats(cache).recent_hit_ratio == 0
    assert {:ok, [_, {1.0, ^recent} | _]} = Roost.forecast(cache)
  end
end
