defmodule Roost.DeferPutTest do
  use Roost.Case, async: true

  defp elsewhere(fun), do: Task.await(Task.async(fun))

  test "only the caller sees a put until the outermost defer has ended well" do
    for cache <- each_cache() do
      Roost.put(cache, :a, :old)

      Roost.defer(fn ->
        Roost.defer(fn -> :ok = Roost.put(cache, :a, :new, ttl: 50_000) end)
        :ok = Roost.put_many(cache, b: :new)
        assert elsewhere(fn -> contents(cache) end) == %{a: :old}
        assert {Roost.get(cache, :a), Roost.lookup(cache, :b)} == {:new, {:ok, :new}}
        assert Roost.get_many(cache, [:a, :b]) == %{a: :new, b: :new}
        assert {contents(cache).a, elem(Roost.ttl(cache, :a), 1) in 1..50_000} == {:new, true}
        advance(cache, 10_000)
      end)

      assert {contents(cache), Roost.ttl(cache, :a)} == {%{a: :new, b: :new}, {:ok, 40_000}}
    end
  end

  test "a put is dropped if defer fails in any way" do
    endings = [
      fn -> raise "failed" end,
      fn -> throw(:failed) end,
      fn -> exit(:failed) end,
      fn -> {:error, :rollback} end,
      fn -> {:aborted, :reason} end,
      fn -> {:error, :step, :reason, %{}} end
    ]

    for cache <- each_cache(), ending <- endings do
      Roost.put(cache, :a, :old)
      capture(fn -> Roost.defer(fn -> Roost.put_many(cache, a: 1, b: 2) && ending.() end) end)
      assert contents(cache) == %{a: :old}
    end
  end

  test "a write or a removal that is called later wins over a put that is held back" do
    for cache <- each_atomic_cache(),
        {later, left} <- [
          {&Roost.delete(&1, :key), %{}},
          {&Roost.take(&1, :key), %{}},
          {&Roost.delete_tag(&1, :tag), %{}},
          {&Roost.delete_where(&1, fn key -> key == :key end), %{}},
          {&Roost.clear/1, %{}},
          {&Roost.put(&1, :key, :later), %{key: :later}},
          {&Roost.defer(fn -> Roost.put(&1, :key, :later) end), %{key: :later}},
          {&Roost.get_or_store(&1, :key, fn -> :old_row end), %{key: :held}}
        ] do
      Roost.clear(cache)
      put = fn -> Roost.put(cache, :key, :held, tags: [:tag]) end
      Roost.defer(fn -> put.() && elsewhere(fn -> later.(cache) end) end)
      assert contents(cache) == left
    end
  end

  test "a put with keep takes what the entry had when it was called" do
    for cache <- each_cache() do
      Roost.put(cache, :key, 5, ttl: 50, tags: [:tag])

      Roost.defer(fn -> Roost.put(cache, :key, 6, ttl: :keep) && Roost.delete_tag(cache, :tag) end)

      assert {contents(cache), Roost.ttl(cache, :key)} == {%{key: 6}, {:ok, 50}}
    end
  end

  test "an inner defer that fails drops its own puts only" do
    cache = Roost.new()

    Roost.defer(fn ->
      Roost.put(cache, :a, :outer)
      Roost.defer(fn -> Roost.put_many(cache, a: :inner, b: :inner) && {:error, :rollback} end)
      :ok
    end)

    assert contents(cache) == %{a: :outer}
  end

  test "puts, removals and updates of one key take effect in their order" do
    for cache <- each_cache() do
      fill(cache, [:kept], tags: [:tag])

      Roost.defer(fn ->
        Roost.delete(cache, :a)
        Roost.put_many(cache, a: 1, b: 1, c: 1, n: 5)
        Roost.put(cache, :d, 1, tags: [:tag])
        Roost.put(cache, :kept, 1, tags: :keep)
        Roost.delete(cache, :b)
        assert Roost.take(cache, :c) == {:ok, 1}
        Roost.delete_tag(cache, :tag)

        assert {Roost.incr(cache, :n), Roost.put_new(cache, :n, 0)} ==
                 {{:ok, 6}, {:error, :exists}}
      end)

      assert contents(cache) == %{a: 1, n: 6}
    end
  end

  test "a put that is too large says so at once, and push is refused" do
    cache = fill(Roost.new(max_bytes: 10_000), [:a])

    Roost.defer(fn ->
      assert Roost.put(cache, :a, bytes(20_000)) == {:error, :too_large}
      assert_raise ArgumentError, ~r/use put/, fn -> Roost.push(cache, :b, 1) end
    end)

    assert keys(cache) == []
  end

  test "a repeated removal spares claims and counters that were made since" do
    removals = [
      &Roost.delete(&1, :key),
      &Roost.delete_many(&1, [:key]),
      &Roost.delete_tag(&1, :tag),
      &Roost.delete_where(&1, fn _ -> true end),
      &Roost.compute(&1, :key, fn _ -> :delete end),
      &Roost.clear/1
    ]

    writes = [
      &Roost.put_new(&1, :key, 1, tags: [:tag]),
      &Roost.incr(&1, :key, 1, tags: [:tag]),
      &Roost.update(&1, :key, 0, fn _ -> 1 end, tags: [:tag]),
      &Roost.compute(&1, :key, fn _ -> {:put, 1, tags: [:tag]} end)
    ]

    for cache <- each_atomic_cache(), remove <- removals, write <- writes do
      fill(cache, [:key], tags: [:tag])
      Roost.defer(fn -> remove.(cache) && elsewhere(fn -> write.(cache) end) end)
      assert contents(cache) == %{key: 1}
    end
  end

  test "a take is not repeated on a code that was issued since" do
    for cache <- each_atomic_cache() do
      Roost.put(cache, :code, 1)
      Roost.defer(fn -> Roost.take(cache, :code) && elsewhere(fn -> fill(cache, [:code]) end) end)
      assert contents(cache) == %{code: :code}
    end
  end

  test "a process that is killed still has its removals repeated, and its puts dropped" do
    for cache <- each_cache() do
      pause = paused_loader()
      work = fn -> Roost.delete(cache, :a) && Roost.put(cache, :b, :new) && pause.(:committed) end
      caller = start_caller(fn -> Roost.defer(work) end)
      assert_receive {:loading, ^caller, :committed}
      for key <- [:a, :b], do: Roost.fetch(cache, key, fn -> {:ok, :old} end)
      kill(caller)
      assert eventually(fn -> keys(cache) == [] end)
    end
  end

  test "a lock under which a put was held back stays until the put is made" do
    cache = Roost.new()
    read = fn -> Roost.with_lock(cache, :n, fn -> Roost.get(cache, :n) end, timeout: 0) end

    Roost.defer(fn ->
      {:ok, nil} = read.()
      assert elsewhere(read) == {:ok, nil}
      Roost.with_lock(cache, :n, fn -> Roost.put(cache, :n, 1) end)
      assert {read.(), elsewhere(read)} == {{:ok, 1}, {:error, :timeout}}
    end)

    assert elsewhere(read) == {:ok, 1}
  end

  test "its loads count in the stats" do
    for cache <- each_cache() do
      Roost.defer(fn ->
        for _ <- 1..100, do: Roost.fetch(cache, :key, fn -> {:ok, 1} end)
        Roost.fetch_many(cache, [1, 2], fn _ -> {:error, :down} end)
      end)

      assert %{loads: 102, load_failures: 2} = Roost.stats(cache)
    end
  end
end
