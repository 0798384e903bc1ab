defmodule Roost.ExtremeInputTest do
  use Roost.Case, async: true

  @mib 1024 * 1024

  # All that the VM allocates, Roost included, must fit 400 MB, or the VM aborts.
  @capped [flags: ~w(+MMscs 400 +MMsco true +MMscrpm false +Musac false)]

  defp containers, do: [&{&1, &2}, &[&1, &2], &[&1 | &2], &%{a: &1, b: &2}, &closure/2]

  defp closure(left, right), do: fn -> {left, right} end

  defp doubled(leaf, levels, container \\ &{&1, &2}),
    do: Enum.reduce(1..levels, leaf, fn _, inner -> container.(inner, inner) end)

  # Small terms that unfold to terabytes. None may be shown by a failing assertion, or sent.
  defp endless_terms do
    unaligned = with <<_::1, rest::binary-size(1000), _::7>> <- bytes(1001), do: rest
    leaves = [[], make_ref(), bytes(@mib), <<0::8_000_001>>, unaligned, Bitwise.bsl(1, 100_000)]
    plain = doubled(1, 50)

    Enum.map(containers(), &doubled(1, 50, &1)) ++
      Enum.map(leaves, &doubled(&1, 50)) ++
      [closure(plain, 1), [closure(1, 2), plain], [plain, closure(1, 2)]]
  end

  defp outcomes(calls), do: Enum.map(calls, &(&1.() |> :roost_shape.of_setting() |> to_string()))

  defp assert_refused(calls),
    do: assert(outcomes(calls) |> Enum.uniq() == ["{:error, :too_large}"])

  describe "a term that unfolds to terabytes" do
    test "is refused as a value, and takes the old value with it" do
      in_new_vm(@capped, fn ->
        cache = Roost.new(max_bytes: 16 * @mib)

        for term <- endless_terms() do
          fill(cache, [:key, :other])

          assert_refused([
            fn -> Roost.put(cache, :key, term) end,
            fn -> Roost.put_new(cache, :key, term) end,
            fn -> Roost.push(cache, :key, term) end,
            fn -> Roost.update(cache, :key, 0, fn _ -> term end) end
          ])

          is_returned = match?({:ok, _}, Roost.fetch(cache, :key, fn -> {:ok, term} end))
          assert {is_returned, keys(cache), leases(cache)} == {true, [:other], 0}
        end
      end)
    end

    test "is refused without being packed by a cache with no bound in bytes" do
      in_new_vm(@capped, fn ->
        cache = Roost.new(max_entries: 1)
        terms = [doubled(1, 50), doubled(bytes(@mib), 50), closure(doubled(bytes(@mib), 50), 1)]
        assert_refused(for term <- terms, do: fn -> Roost.put(cache, :key, term) end)
      end)
    end

    test "is refused as a key, and misses" do
      in_new_vm(@capped, fn ->
        cache = Roost.new()

        for key <- endless_terms() do
          assert_refused([fn -> Roost.put(cache, key, 1) end, fn -> Roost.incr(cache, key) end])
          reads = for call <- [:lookup, :peek, :take, :ttl], do: apply(Roost, call, [cache, key])
          assert reads == [:error, :error, :error, :error]
          loaded = Roost.fetch(cache, key, fn -> {:ok, 1} end, refresh_after: 0)
          others = {Roost.get_many(cache, [key]), Roost.expire(cache, key, 1)}
          assert {loaded, others} == {{:ok, 1}, {%{}, :error}}
          :ok = Roost.delete(cache, key)
        end

        assert {Roost.size(cache), leases(cache)} == {0, 0}
      end)
    end

    test "is refused as a tag, wherever it stands among others" do
      in_new_vm(@capped, fn ->
        cache = Roost.new()

        for tag <- endless_terms(), tags <- [[tag], [closure(1, 2), tag], [tag, closure(1, 2)]] do
          assert_refused([fn -> Roost.put(cache, :key, 1, tags: tags) end])
          {:ok, 1} = Roost.fetch(cache, :key, fn -> {:ok, 1} end, tags: tags)
          :ok = Roost.delete_tag(cache, tag)
        end

        assert {Roost.size(cache), leases(cache)} == {0, 0}
      end)
    end

    test "is not sent to waiters, who load for themselves" do
      in_new_vm(@capped, fn ->
        {cache, test} = {Roost.new(max_bytes: @mib), self()}

        load = fn ->
          send(test, :loading)
          receive do: (:resume -> {:error, doubled(%{}, 50, &%{a: &1, b: &2})})
        end

        loader = spawn_link(fn -> Roost.fetch(cache, :key, load) end)
        assert_receive :loading
        waiter = Task.async(fn -> Roost.fetch(cache, :key, fn -> {:ok, :own} end) end)
        eventually(fn -> waiting() == 1 end)
        send(loader, :resume)
        assert Task.await(waiter, :infinity) == {:ok, :own}
      end)
    end

    test "is shown in brief where it is a wrong argument" do
      in_new_vm(@capped, fn ->
        for term <- endless_terms(), call <- [&Roost.size/1, &Roost.new(ttl: &1), &Roost.new/1] do
          %ArgumentError{message: message} = assert_raise(ArgumentError, fn -> call.(term) end)
          assert byte_size(message) < 1000
        end
      end)
    end
  end

  test "references that pack small but would not fit once kept are refused uncopied" do
    in_new_vm(@capped, fn ->
      cache = Roost.new(max_bytes: 200 * @mib)
      assert_refused([fn -> Roost.put(cache, :key, doubled(make_ref(), 24)) end])
    end)
  end

  test "a closure found too large stays so if the cache grows before the call is repeated" do
    cache = Roost.new(max_bytes: @mib)
    value = closure(doubled(1, 20), 1)
    {:measure, _, _, _} = declined = :roost_nif.put(cache, :key, value)
    put = {:put, :key, value, :roost_options.write([])}
    Roost.resize(cache, max_bytes: 2 * @mib)
    assert_refused([fn -> :roost_store.resume(declined, cache, put) end])
  end

  test "equal closures are one key, though one holds a slice of a large binary" do
    cache = Roost.new()
    {whole, sliced} = {closure(bytes(100), 1), closure(binary_part(bytes(4 * @mib), 1, 100), 1)}
    :ok = Roost.put(cache, whole, :value)
    assert Roost.take(cache, sliced) == {:ok, :value}
    :ok = Roost.put(cache, sliced, :value)
    assert Roost.stats(cache).bytes > 4 * @mib
  end

  test "closures among an entry's tags are charged once each" do
    {cache, tags} = {Roost.new(), for(n <- 1..1000, do: closure(n, bytes(100)))}
    :ok = Roost.put(cache, :key, :value, tags: tags)
    assert Roost.stats(cache).bytes < 4 * @mib
    :ok = Roost.delete_tag(cache, closure(1000, bytes(100)))
    assert Roost.size(cache) == 0
  end

  test "nesting millions deep comes back as a value, and is refused as a key" do
    cache = Roost.new()

    for {container, depth} <-
          Enum.zip(containers(), [2_000_000, 500_000, 500_000, 500_000, 500_000]) do
      deep = Enum.reduce(1..depth, [], &container.(&2, rem(&1, 2)))
      :ok = Roost.put(cache, :key, deep)
      is_equal = Roost.take(cache, :key) === {:ok, deep}
      assert is_equal
      assert_refused([fn -> Roost.put(cache, deep, 1) end])
    end
  end

  test "nesting as deep as a key may be works as a key and as a tag" do
    cache = Roost.new()
    deep = fn -> Enum.reduce(1..400_000, [], fn _, inner -> {inner} end) end
    :ok = Roost.put(cache, deep.(), :value, tags: [deep.()])
    assert Roost.get(cache, deep.()) == :value
    :ok = Roost.delete_tag(cache, deep.())
    assert Roost.size(cache) == 0
  end

  test "a value of 300 MB comes back, and outlives its cache" do
    in_new_vm(fn ->
      value = :binary.copy(:rand.bytes(@mib), 300)
      assert_refused([fn -> Roost.put(Roost.new(), :key, value) end])
      cache = Roost.new(max_entries: 1)
      :ok = Roost.put(cache, :key, value)
      read = Roost.get(cache, :key)
      Roost.stop_cache(cache)
      is_equal = read === value
      assert is_equal
    end)
  end

  test "the batch calls take lists of millions" do
    {cache, keys} = {Roost.new(max_entries: 1000), Enum.to_list(1..2_000_000)}
    assert Roost.put_many(cache, Enum.map(keys, &{&1, &1})) == :ok
    assert map_size(Roost.get_many(cache, keys)) == 1000
    assert Roost.delete_many(cache, keys) == :ok
    assert Roost.size(cache) == 0

    {:ok, found} = Roost.fetch_many(cache, Enum.take(keys, 100_000), &{:ok, Map.from_keys(&1, 1)})
    assert {map_size(found), Roost.size(cache), leases(cache)} == {100_000, 1000, 0}
  end

  test "an improper list is a key or value like any other, and misuse anywhere else" do
    cache = Roost.new()
    :ok = Roost.put(cache, [1 | 2], [[] | <<3::3>>], tags: [[:a | :b]])

    for call <- [
          fn -> Roost.get_many(cache, [1 | 2]) end,
          fn -> Roost.put_many(cache, [{:a, 1} | 2]) end,
          fn -> Roost.delete_many(cache, [[1 | 2] | 2]) end,
          fn -> Roost.fetch_many(cache, [1 | 2], &{:ok, Map.from_keys(&1, 1)}) end,
          fn -> Roost.fetch(cache, :a, {Kernel, :self, [1 | 2]}) end,
          fn -> Roost.put(cache, :a, 1, tags: [1 | 2]) end,
          fn -> Roost.put(cache, :a, 1, [{:ttl, 1} | 2]) end,
          fn -> Roost.new([{:ttl, 1} | 2]) end,
          fn -> Roost.save(cache, [?a | ?b]) end
        ] do
      assert_raise ArgumentError, ~r/expected/, call
    end

    assert {contents(cache), leases(cache)} == {%{[1 | 2] => [[] | <<3::3>>]}, 0}
  end
end
