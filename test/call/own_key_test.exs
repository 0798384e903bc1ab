defmodule Roost.OwnKeyTest do
  use Roost.Case, async: true

  test "compute and update keep an entry's tags unless they give others, or none" do
    for cache <- each_cache(),
        {change, left} <- [
          {&Roost.compute(&1, :key, fn _ -> {:put, 2} end), []},
          {&Roost.compute(&1, :key, fn _ -> {:put, 2, ttl: 50} end), []},
          {&Roost.compute(&1, :key, fn _ -> {:put, 2, tags: [:other]} end), [:key]},
          {&Roost.compute(&1, :key, fn _ -> {:put, 2, tags: []} end), [:key]},
          {&Roost.update(&1, :key, 0, fn _ -> 2 end), []},
          {&Roost.update(&1, :key, 0, fn _ -> 2 end, tags: []), [:key]}
        ] do
      Roost.put(cache, :key, 1, tags: [:tag])
      change.(cache)
      Roost.delete_tag(cache, :tag)
      assert keys(cache) == left
    end
  end

  test "what a loader writes to its own key gets the tags and the ttl of the fetch" do
    writes = [
      &Roost.put(&1, :key, :own),
      &Roost.put_new(&1, :key, :own),
      &Roost.put_many(&1, key: :own),
      &Roost.update(&1, :key, nil, fn _ -> :own end),
      &Roost.compute(&1, :key, fn _ -> {:put, :own} end)
    ]

    for cache <- each_atomic_cache(), write <- writes, call <- [:fetch, :fetch_many] do
      load = fn _ -> write.(cache) && :loaded end
      assert fetch_by(call, cache, :key, load, tags: [:tag], ttl: 50) == {:ok, :loaded}
      assert {Roost.get(cache, :key), Roost.ttl(cache, :key)} == {:own, {:ok, 50}}
      Roost.delete_tag(cache, :tag)
      assert keys(cache) == []
    end
  end

  test "it also gets the options that the loader returns, and no other key does" do
    for cache <- each_cache() do
      load = fn keys ->
        Roost.put_many(cache, a: 1, other: 2)
        {:ok, Map.from_keys(keys, 1), tags: [:late], ttl: 50}
      end

      Roost.fetch_many(cache, [:a, :b], load, tags: [:early])
      assert {Roost.ttl(cache, :a), Roost.ttl(cache, :other)} == {{:ok, 50}, {:ok, :infinity}}
      Roost.delete_tag(cache, :late)
      assert keys(cache) == [:other]
    end
  end

  test "it keeps the tags of the value that is being reloaded" do
    cache = fill(Roost.new(refresh_after: 0), [:key], tags: [:old])
    Roost.fetch(cache, :key, fn -> {Roost.put(cache, :key, 2), 2} end, refresh: :wait)
    Roost.delete_tag(cache, :old)
    assert keys(cache) == []
  end

  test "an update's function that builds on its own key raises, and changes nothing" do
    inner = [
      &Roost.incr(&1, :key),
      &Roost.update(&1, :key, 0, fn n -> n + 1 end),
      &Roost.compute(&1, :key, fn {:ok, n} -> {:put, n + 1} end),
      &Roost.put(&1, :key, System.unique_integer(), ttl: :keep),
      &Roost.put_many(&1, [key: System.unique_integer()], tags: :keep)
    ]

    for cache <- each_atomic_cache(), write <- inner, outer <- [:update, :compute] do
      Roost.put(cache, :key, 1)
      args = if outer == :update, do: [cache, :key, 0], else: [cache, :key]
      call = fn -> apply(Roost, outer, args ++ [fn _ -> write.(cache) && :keep end]) end
      assert Exception.message(assert_raise(ArgumentError, call)) =~ "on its own key"

      assert Roost.update(cache, :other, 0, fn _ -> Roost.incr(cache, :key) end) ==
               {:ok, {:ok, 2}}
    end
  end
end
