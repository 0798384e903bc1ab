defmodule Roost.PolicyTest do
  use Roost.Case, async: true

  defp read(cache, keys), do: tap(cache, fn _ -> Enum.each(keys, &Roost.get(cache, &1)) end)

  defp drain(cache) do
    Stream.repeatedly(fn -> Roost.pop(cache) end)
    |> Enum.take_while(&(&1 != :error))
    |> Enum.map(fn {:ok, {key, _value}} -> key end)
  end

  defp tier(cache, tier), do: for(%{tier: ^tier, key: key} <- Roost.top(cache, 1_000), do: key)

  test "lru evicts the least recently read or written, and peeking is no use" do
    cache = Roost.new(policy: :lru) |> fill([:a, :b, :c, :d]) |> read([:a]) |> fill([:b])
    Roost.peek(cache, :c)
    assert Enum.map(Roost.top(cache, 9), & &1.key) == [:b, :a, :d, :c]
    assert drain(cache) == [:c, :d, :a, :b]
  end

  test "lfu with room for two evicts the later of two equals" do
    cache = fill(Roost.new(policy: :lfu, max_entries: 2), [:a, :b])
    assert Roost.push(cache, :c, :c) == {:ok, [b: :b]}
  end

  test "lfu evicts the least used, and of equals the one that reached that count last" do
    cache = Roost.new(policy: :lfu) |> fill([:a, :b, :c, :d]) |> read([:c, :b, :a, :a])
    assert Roost.top(cache, 2) == [%{key: :a, score: 3}, %{key: :c, score: 2}]
    assert drain(cache) == [:d, :b, :c, :a]
  end

  test "two_tier with sizes 5 and 3 has one frequent key after four puts" do
    cache = fill(Roost.new(policy: {:two_tier, 5, 3}), 1..4)

    assert Roost.stats(cache).tiers ==
             %{frequent: %{entries: 1, max_entries: 5}, recent: %{entries: 3, max_entries: 3}}
  end

  test "two_tier swaps a recent key only with a strictly lower scorer" do
    cache = Roost.new(policy: {:two_tier, 1, 2}) |> fill([:a, :b, :c]) |> read([:a, :c])
    assert Roost.push(cache, :d, :d) == {:ok, [b: :b]}
    assert tier(cache, :frequent) == [:a]
    assert tier(cache |> read([:c]) |> fill([:e]), :frequent) == [:c]
  end

  test "two_tier keeps its frequent keys through a scan of 100 times its size" do
    cache = fill(Roost.new(policy: {:two_tier, 100, 50}), 1..150)
    frequent = tier(cache, :frequent)
    assert length(frequent) == 100
    replay(read(cache, frequent), Enum.to_list(1_001..16_000))
    assert Enum.sort(tier(cache, :frequent)) == Enum.sort(frequent)
  end

  test "under every policy, push and pop account for each entry once" do
    for options <- each_policy(100) do
      cache = Roost.new(options)

      evicted =
        for n <- 1..1_000, {:ok, pairs} = Roost.push(cache, n, -n), pair <- pairs, do: pair

      assert Enum.all?(evicted, fn {key, value} -> value == -key end)
      assert Enum.sort(Enum.map(Roost.top(cache, 1_000), & &1.key)) == keys(cache)
      assert Enum.sort(Enum.map(evicted, &elem(&1, 0)) ++ drain(cache)) == Enum.to_list(1..1_000)
    end
  end

  test "push gives every entry that one large value displaced" do
    cache = fill(Roost.new(max_bytes: 1_000_000, policy: :lru), 1..5_000)
    {:ok, evicted} = Roost.push(cache, :large, bytes(990_000))
    assert evicted == for(key <- 1..(5_001 - Roost.size(cache)), do: {key, key})
  end

  test "second_miss stores a loaded value once its key comes back, and a put at once" do
    for options <- each_policy(100) do
      cache = Roost.new([admit: :second_miss] ++ options)
      assert Roost.fetch(cache, :a, fn -> {:ok, 1} end) == {:ok, 1}
      assert keys(fill(cache, [:b])) == [:b]
      assert Roost.fetch(cache, :a, fn -> {:ok, 2} end) == {:ok, 2}
      assert contents(cache) == %{a: 2, b: :b}
    end
  end

  test "under second_miss, keys asked for once take next to no room" do
    cache = Roost.new(admit: :second_miss, max_entries: 10_000)
    for key <- 1..10_000, do: Roost.fetch(cache, key, &{:ok, &1})
    assert Roost.size(cache) < 200
    assert Roost.stats(cache).remembered > 5_000
  end

  test "forecast needs the adaptive policy and some evictions" do
    assert Roost.forecast(Roost.new(policy: :lru)) == {:error, :unsupported}
    assert Roost.forecast(fill(Roost.new(), 1..100)) == {:error, :not_enough_data}
  end
end
