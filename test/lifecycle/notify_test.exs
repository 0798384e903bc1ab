defmodule Roost.NotifyTest do
  use Roost.Case, async: true

  defp notices(_cache, 0), do: []

  defp notices(cache, count) do
    assert_receive {:roost, ^cache, [_ | _] = batch}
    assert length(batch) <= count
    batch ++ notices(cache, count - length(batch))
  end

  test "each removal is told once, in order, with its cause and the value that left" do
    cache = frozen_cache(max_entries: 1, policy: :lru, notify: self())

    for {remove, cause} <- [
          {&Roost.put(&1, :a, :new), :replaced},
          {&Roost.update(&1, :a, nil, fn _ -> :new end), :replaced},
          {&Roost.put(&1, :b, :new), :evicted},
          {&Roost.push(&1, :b, :new), :evicted},
          {&Roost.delete(&1, :a), :deleted},
          {&Roost.take(&1, :a), :deleted},
          {&Roost.pop/1, :deleted},
          {&Roost.delete_tag(&1, :tag), :deleted},
          {&Roost.clear/1, :deleted},
          {&(advance(&1, 10) && Roost.get(&1, :a)), :expired},
          {&(advance(&1, 10) && Roost.delete(&1, :a)), :expired},
          {&(advance(&1, 10) && Roost.put(&1, :b, :new)), :expired}
        ] do
      Roost.put(cache, :a, :old, ttl: 10, tags: [:tag])
      remove.(cache)
      left = for {key, value} <- contents(cache), do: {:deleted, key, value}
      Roost.delete_many(cache, [:a, :b])
      assert notices(cache, 1 + length(left)) == [{cause, :a, :old} | left]
    end
  end

  test "many removals come in batches, and none is lost to a listener that reads" do
    cache = fill(Roost.new(notify: self()), 1..10_000)
    Roost.resize(cache, max_entries: 1)
    assert_receive {:roost, ^cache, [_ | _] = first}
    evicted = for {:evicted, key, key} <- first ++ notices(cache, 9_999 - length(first)), do: key
    assert Enum.sort(evicted ++ keys(cache)) == Enum.to_list(1..10_000)
    assert Roost.stats(cache).dropped_notices == 0
  end

  test "a named cache tells a registered name, whoever has it at the time", %{test: name} do
    start_supervised!({Roost, name: name, notify: name})
    Roost.delete(fill(name, [:unheard]), :unheard)
    eventually(fn -> Roost.stats(name).dropped_notices == 1 end)

    Process.register(self(), name)
    Roost.delete(fill(name, [:heard]), :heard)
    assert notices(name, 1) == [{:deleted, :heard, :heard}]
  end

  test "notices for a dead listener are counted as dropped" do
    listener = spawn(fn -> :ok end)
    kill(listener)
    cache = fill(Roost.new(max_entries: 1, notify: listener), 1..101)
    assert eventually(fn -> Roost.stats(cache).dropped_notices == 100 end)
  end
end
