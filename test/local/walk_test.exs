defmodule Roost.WalkTest do
  use Roost.Case, async: true

  @lasting Enum.to_list(1..5_000)

  # Calls `change` at each entry, and checks that every lasting key is seen exactly once.
  defp assert_walks_once(cache, change) do
    visit = fn {key, key}, seen -> change.(key) && [key | seen] end
    seen = Roost.fold(cache, visit, [])
    assert seen |> Enum.filter(&is_integer/1) |> Enum.sort() == @lasting
  end

  defp others(key), do: for(n <- 1..10, do: {key, n})

  for policy <- [:adaptive, :lru] do
    test "each lasting entry is seen once while a cache under #{policy} grows" do
      cache = fill(Roost.new(policy: unquote(policy)), @lasting)
      assert_walks_once(cache, &(is_tuple(&1) or fill(cache, others(&1))))
      assert Roost.size(cache) == 55_000
    end

    test "each lasting entry is seen once while a cache under #{policy} shrinks" do
      passing = Enum.flat_map(@lasting, &others/1)
      cache = Roost.new(policy: unquote(policy)) |> fill(@lasting) |> fill(passing)
      assert_walks_once(cache, &(is_tuple(&1) or Roost.delete_many(cache, others(&1))))
      assert Roost.size(cache) == 5_000
    end
  end

  test "each entry is seen once while another process rewrites, adds and deletes" do
    cache = fill(Roost.new(), @lasting)
    passing = Enum.flat_map(1..2_000, &others/1)
    churn = fn -> cache |> fill(passing) |> fill(@lasting) |> Roost.delete_many(passing) end
    while_repeating([churn], fn -> for _ <- 1..10, do: assert_walks_once(cache, & &1) end)
  end

  test "walking counts as no use" do
    cache = fill(Roost.new(policy: :lfu), [:a])
    assert Enum.to_list(Roost.stream(cache)) == [a: :a]
    assert Roost.top(cache, 1) == [%{key: :a, score: 1}]
    assert %{hits: 0, misses: 0} = Roost.stats(cache)
  end

  test "a stream is lazy, and can be run again" do
    cache = Roost.new()
    stream = Roost.stream(cache)
    fill(cache, @lasting)
    assert {length(Enum.take(stream, 3)), Enum.count(stream)} == {3, 5_000}
  end

  test "large values come in bounded batches" do
    cache = Roost.new()
    for key <- 1..100, do: Roost.put(cache, key, bytes(200_000))
    assert Roost.fold(cache, fn _, count -> Roost.clear(cache) && count + 1 end, 0) in 1..10
  end

  test "a walk over a cache that is stopped raises, and does not just end early" do
    cache = fill(Roost.new(), @lasting)
    stop_once = fn _, is_stopped -> is_stopped || Roost.stop_cache(cache) end
    assert_raise ArgumentError, ~r/was stopped/, fn -> Roost.fold(cache, stop_once, false) end
  end

  test "delete_where counts a key that is being reloaded, and no key that is only being loaded" do
    for cache <- each_cache() do
      fill(cache, [:reloading])
      advance(cache, 10)
      {:ok, _} = Roost.fetch(cache, :reloading, paused_loader(), refresh_after: 5)
      assert_receive {:loading, reloader, :reloading}
      caller = start_load(cache, :loading)

      assert Roost.delete_where(cache, fn _ -> true end) == 1
      resume(reloader, {:ok, :old})
      finish(caller, {:ok, :old})
      eventually(fn -> leases(cache) == 0 end)
      assert contents(cache) == %{}
    end
  end

  test "delete_where cancels the running loads before it looks at the entries" do
    for cache <- each_cache() do
      fill(cache, [:entry])
      caller = start_load(cache, :loading)

      test = fn
        :loading -> true
        :entry -> finish(caller, {:ok, :old}) && assert(Roost.peek(cache, :loading) == :error)
      end

      assert Roost.delete_where(cache, test) == 1
    end
  end
end
