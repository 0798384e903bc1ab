defmodule Roost.KeepOptionTest do
  # The write options `ttl: :keep` and `tags: :keep`.
  use Roost.Case, async: true

  defmodule Cache do
    use Roost, ttl: 1_000
  end

  @both [ttl: :keep, tags: :keep]

  # Each stores 2 under :key, in place of 1 or of nothing.
  defp replacing_writes do
    [
      put: &Roost.put(&1, :key, 2, &2),
      put_many: &Roost.put_many(&1, [key: 2], &2),
      push: &Roost.push(&1, :key, 2, &2),
      compute: &Roost.compute(&1, :key, fn _ -> {:put, 2, &2} end),
      in_defer: &Roost.defer(fn -> Roost.put(&1, :key, 2, &2) end)
    ]
  end

  defp updates do
    [
      incr: &Roost.incr(&1, :key, 2 - Roost.get(&1, :key, 0), &2),
      update: &Roost.update(&1, :key, 0, fn _ -> 2 end, &2)
    ]
  end

  defp loads do
    due = [refresh_after: 0, refresh: :wait]

    [
      fetch: &Roost.fetch(&1, :key, fn -> {:ok, 2} end, &2 ++ due),
      loader: &Roost.fetch(&1, :key, fn -> {:ok, 2, &2} end, [ttl: 7] ++ due),
      fetch_many: &Roost.fetch_many(&1, [:key], fn _ -> {:ok, %{key: 2}} end, &2 ++ due),
      get_or_store: &Roost.get_or_store(&1, :key, fn -> 2 end, &2 ++ due)
    ]
  end

  defp fills(cache) do
    fill = &Roost.fill(&1, fn -> {:ok, [key: 2]} end, &2)
    if :roost_nif.info(cache).cluster == :partition, do: [], else: [fill: fill]
  end

  defp put_old(cache, ttl \\ 500) do
    :ok = Roost.put(cache, :key, 1, ttl: ttl, tags: [:old])
    advance(cache, 100)
  end

  # The time that the new value has left, and whether it has the old one's tag.
  defp remains(cache) do
    assert Roost.get(cache, :key) == 2
    {:ok, left} = Roost.ttl(cache, :key)
    :ok = Roost.delete_tag(cache, :old)
    {left, Roost.take(cache, :key) == :error}
  end

  test "a write keeps the deadline, the tags, both or neither" do
    for cache <- each_atomic_cache(ttl: 1_000),
        {name, write} <- replacing_writes() ++ fills(cache),
        {options, expected} <- [
          {@both, {400, true}},
          {[ttl: :keep], {400, false}},
          {[ttl: :keep, tags: [:new]], {400, false}},
          {[tags: :keep], {1_000, true}},
          {[ttl: 70, tags: :keep], {70, true}},
          {[], {1_000, false}}
        ] do
      put_old(cache)
      write.(cache, options)
      keeps_tags = name == :compute and not Keyword.has_key?(options, :tags)
      expected = if keeps_tags, do: put_elem(expected, 1, true), else: expected
      assert {name, options, remains(cache)} == {name, options, expected}
    end
  end

  test "updates and reloads take it too" do
    for cache <- each_atomic_cache(ttl: 1_000), {name, write} <- updates() ++ loads() do
      put_old(cache)
      write.(cache, @both)
      assert {name, remains(cache)} == {name, {400, true}}
    end
  end

  test "a key that is missing or has expired gets the cache's ttl and no tags" do
    put_new = [put_new: &Roost.put_new(&1, :key, 2, &2)]

    for cache <- each_atomic_cache(ttl: 1_000),
        {name, write} <- put_new ++ replacing_writes() ++ updates() ++ loads() ++ fills(cache),
        prepare <- [& &1, &put_old(&1, 100)] do
      prepare.(cache)
      write.(cache, @both)
      assert {name, remains(cache)} == {name, {1_000, false}}
    end
  end

  test "a kept deadline may be infinity, gets no jitter, and is not the idle one" do
    for {options, ttl, left} <- [
          {[ttl: 1_000], :infinity, :infinity},
          {[ttl: 1_000, ttl_jitter: 0.9], :infinity, :infinity},
          {[idle_ttl: 150], :infinity, 150},
          {[idle_ttl: 150], 200, 100}
        ] do
      cache = tap(frozen_cache(options), &put_old(&1, ttl))
      Roost.put(cache, :key, 2, @both)
      assert remains(cache) == {left, true}
    end

    cache = fill(frozen_cache(ttl: 100_000, ttl_jitter: 0.9), [:key])
    left = Roost.ttl(cache, :key)
    Roost.put(cache, :key, 2, ttl: :keep)
    assert Roost.ttl(cache, :key) == left
  end

  test "a value that is too large removes the old one, as without keep" do
    cache = tap(frozen_cache(max_bytes: 100_000), &put_old/1)
    assert Roost.put(cache, :key, bytes(200_000), @both) == {:error, :too_large}
    assert Roost.lookup(cache, :key) == :error
  end

  test "it cancels a load in flight, as any write does" do
    for cache <- each_cache() do
      loader = start_load(cache, :key)
      Roost.put(cache, :key, :written, @both)
      assert finish(loader, {:ok, :loaded}) == {:ok, :loaded}
      assert Roost.get(cache, :key) == :written
    end
  end

  test "it is atomic with the write, so it undoes no change of the deadline" do
    for cache <- each_cache() do
      Roost.put(cache, :key, 0)

      while_repeating([fn -> Roost.put(cache, :key, 1, @both) end], fn ->
        for ttl <- 1..300 do
          Roost.put(cache, :key, 0, ttl: ttl)
          assert Roost.ttl(cache, :key) == {:ok, ttl}
        end
      end)
    end
  end

  test "it works in a cache module, a sandbox and a disabled cache" do
    start_supervised!({Cache, sandbox: true})

    for cache <- [Roost.new(enabled: false)],
        {_name, write} <- replacing_writes() ++ updates() ++ loads() ++ fills(cache) do
      refute match?({:error, _}, write.(cache, @both))
      assert Roost.lookup(cache, :key) == :error
    end

    Roost.Sandbox.checkout(Cache)
    Cache.put(:key, 1, ttl: :infinity, tags: [:old])
    Cache.put(:key, 2, @both)
    assert remains(Cache) == {:infinity, true}
  end

  test "it is refused where there is nothing to keep" do
    cache = Roost.new()

    for {call, text} <- [
          {fn -> Roost.new(ttl: :keep) end, "option ttl"},
          {fn -> Roost.expire(cache, :key, :keep) end, ":keep"},
          {fn -> Roost.get_or_store(cache, :key, fn -> 1 end, nil_ttl: :keep) end, "nil_ttl"},
          {fn -> Roost.fill(cache, fn -> {:ok, []} end, tags: :keep, replace: :all) end,
           "tags :keep contradicts replace"}
        ],
        do: assert(Exception.message(assert_raise(ArgumentError, call)) =~ text)
  end
end
