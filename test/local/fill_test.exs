defmodule Roost.FillTest do
  use Roost.Case, async: true

  defmodule Cache do
    use Roost
  end

  defp local_caches, do: Enum.drop(each_cache(), -1)
  defp single_caches, do: Enum.drop(each_cache(), -2)

  defp rows(keys, value), do: fn -> {:ok, Map.new(keys, &{&1, value})} end

  # Another process makes the change after the rows were read.
  defp fill_during(cache, change, options \\ []) do
    read = fn ->
      Task.await(Task.async(change), :infinity)
      {:ok, [a: :read, b: :read]}
    end

    Roost.fill(cache, read, options)
  end

  test "it stores the pairs with the write options, under every policy" do
    for cache <- local_caches() do
      Roost.put(cache, 1, :old)
      assert Roost.fill(cache, rows(1..2, :new), ttl: 50, tags: [:rows]) == {:ok, 2}
      assert Roost.fill(cache, fn -> {:ok, Stream.map([3], &{&1, &1})} end, 70) == {:ok, 1}
      assert contents(cache) == %{1 => :new, 2 => :new, 3 => 3}
      assert {Roost.ttl(cache, 1), Roost.ttl(cache, 3)} == {{:ok, 50}, {:ok, 70}}
      Roost.delete_tag(cache, :rows)
      assert keys(cache) == [3]
    end
  end

  test "a key that was removed after the function began does not come back" do
    removals = [
      &Roost.delete(&1, :a),
      &Roost.take(&1, :a),
      &Roost.delete_many(&1, [:a]),
      &Roost.compute(&1, :a, fn _ -> :delete end)
    ]

    for cache <- single_caches(), remove <- removals, held <- [[], [:a]] do
      fill(cache, held)
      assert fill_during(cache, fn -> remove.(cache) end) == {:ok, 1}
      assert contents(cache) == %{b: :read}
    end
  end

  test "nor does one that was expired or popped" do
    for remove <- [&Roost.expire(&1, :a, 0), &Roost.pop/1] do
      cache = fill(Roost.new(), [:a])
      assert fill_during(cache, fn -> remove.(cache) end) == {:ok, 1}
      assert contents(cache) == %{b: :read}
    end
  end

  test "a key that was written meanwhile keeps that value" do
    writes = [
      &Roost.put(&1, :a, 1),
      &Roost.put_new(&1, :a, 1),
      &Roost.put_many(&1, a: 1),
      &Roost.incr(&1, :a),
      &Roost.compute(&1, :a, fn _ -> {:put, 1} end),
      &Roost.fetch(&1, :a, fn -> {:ok, 1} end),
      &Roost.fill(&1, rows([:a], 1))
    ]

    for cache <- single_caches(), write <- writes do
      Roost.clear(cache)
      assert fill_during(cache, fn -> write.(cache) end) == {:ok, 1}
      assert contents(cache) == %{a: 1, b: :read}
    end
  end

  test "a deleted tag keeps out the pairs that would get it, and the keys that had it" do
    for cache <- local_caches() do
      delete = fn -> Roost.delete_tag(cache, :red) end
      assert fill_during(cache, delete, tags: [:red]) == {:ok, 0}
      assert fill_during(cache, delete, replace: :red) == {:ok, 0}

      fill(cache, [:a], tags: [:red])
      assert fill_during(cache, delete, tags: [:green]) == {:ok, 1}
      assert keys(cache) == [:b]
    end
  end

  test "clear and delete_where keep out every pair, and don't hinder the next fill" do
    for cache <- local_caches(),
        remove <- [&Roost.clear/1, &Roost.delete_where(&1, fn {key, _} -> key == :a end)] do
      Roost.clear(cache)
      assert fill_during(cache, fn -> remove.(cache) end) == {:error, :interrupted}
      assert keys(cache) == []
      assert Roost.fill(cache, rows([:a], 1)) == {:ok, 1}
    end
  end

  test "past a million changes it stores nothing, and then forgets them" do
    cache = Roost.new()
    assert fill_during(cache, fn -> Roost.delete_many(cache, 1..10_000) end) == {:ok, 2}

    Roost.clear(cache)
    delete_all = fn -> Enum.each(1..1_100_000, &Roost.delete(cache, &1)) end
    assert fill_during(cache, delete_all) == {:error, :interrupted}
    assert Roost.fill(cache, rows([1], 1)) == {:ok, 1}
  end

  test "a failure stores and removes nothing" do
    cache = fill(Roost.new(), [:a], tags: [:set])
    assert Roost.fill(cache, fn -> {:error, :down} end, replace: :set) == {:error, :down}
    assert catch_throw(Roost.fill(cache, fn -> throw(:up) end, replace: :set)) == :up

    for {result, words} <- [{[b: 1], "function's result"}, {{:ok, [{:b, 1}, :c]}, "pair"}] do
      error = assert_raise ArgumentError, fn -> Roost.fill(cache, fn -> result end) end
      assert Exception.message(error) =~ words
    end

    assert keys(cache) == [:a]
  end

  test "a killed caller stores nothing, and the cache stops noting changes for it" do
    in_new_vm(fn ->
      {cache, loader} = {Roost.new(), paused_loader()}
      caller = start_caller(fn -> Roost.fill(cache, fn -> loader.(:rows) end) end)
      assert_receive {:loading, ^caller, :rows}
      kill(caller)

      # The first fill of a cache has the number 1, and can store for as long as it is open.
      write = :roost_options.write([])
      is_closed = fn -> :roost_nif.put_filled(cache, make_ref(), 1, write, 1) != :ok end
      assert keys(cache) == []
      assert eventually(is_closed)
    end)
  end

  describe "replace" do
    test "removes the entries with the tag that were left out, and no others" do
      for cache <- local_caches() do
        fill(cache, [:other], tags: [:other])
        assert Roost.fill(cache, rows([1, 1.0, 2], :old), replace: :set) == {:ok, 3}
        assert Roost.fill(cache, rows([1, 3], :new), replace: :set, tags: [:more]) == {:ok, 2}
        assert contents(cache) === %{1 => :new, 3 => :new, other: :other}
        assert Roost.fill(cache, rows([], :none), replace: :more) == {:ok, 0}
        assert keys(cache) == [:other]
      end
    end

    test "keeps an entry that was written meanwhile" do
      cache = Roost.new()
      put = fn -> fill(cache, [:a, :c], tags: [:set]) end
      assert fill_during(cache, put, replace: :set) == {:ok, 1}
      assert contents(cache) == %{a: :a, b: :read, c: :c}
    end

    test "leaves no old value where the new one is too large" do
      cache = fill(Roost.new(max_bytes: 100_000), [:a], tags: [:set])
      assert Roost.fill(cache, rows([:a], bytes(200_000)), replace: :set) == {:ok, 0}
      assert keys(cache) == []
    end

    test "never has a reader miss a key that is in both sets" do
      cache = Roost.new()
      replace = &Roost.fill(cache, rows(Enum.concat(1..50, [{&1}]), &1), replace: :set)
      replace.(0)

      while_repeating([fn -> assert map_size(Roost.get_many(cache, 1..50)) == 50 end], fn ->
        for round <- 1..300, do: assert(replace.(round) == {:ok, 51})
      end)

      assert Roost.size(cache) == 51
    end
  end

  test "inside defer, or with a disabled cache, it calls the function and stores nothing" do
    {cache, disabled} = {Roost.new(), Roost.new(enabled: false)}
    assert Roost.defer(fn -> Roost.fill(cache, rows([:a], 1)) end) == {:ok, 0}
    assert Roost.fill(disabled, rows([:a], 1)) == {:ok, 0}
    assert Roost.fill(disabled, fn -> {:error, :down} end) == {:error, :down}
    assert {keys(cache), keys(disabled)} == {[], []}
  end

  test "a removal that defer repeats keeps out a row that was read before the commit" do
    {cache, loader} = {Roost.new(), paused_loader()}

    caller =
      Roost.defer(fn ->
        Roost.delete(cache, :a)
        caller = start_caller(fn -> Roost.fill(cache, fn -> loader.(:rows) end) end)
        assert_receive {:loading, ^caller, :rows}
        caller
      end)

    assert finish(caller, {:ok, [a: :old, b: :old]}) == {:ok, 1}
    assert keys(cache) == [:b]
  end

  test "a cache module has it, and in a sandbox it fills the caller's own cache" do
    start_supervised!({Cache, sandbox: true})
    assert Cache.fill(rows([:a], 1)) == {:ok, 0}
    Roost.Sandbox.checkout(Cache)
    assert Cache.fill(rows([:a], 1), replace: :set) == {:ok, 1}
    assert {Cache.get(:a), Cache.warm()} == {1, :ok}
  end

  test "it is refused under partition" do
    cache = List.last(each_cache())
    error = assert_raise ArgumentError, fn -> Roost.fill(cache, rows([:a], 1)) end
    assert Exception.message(error) =~ "use fetch_many or put_many"
  end
end
