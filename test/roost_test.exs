defmodule RoostTest do
  use Roost.Case, async: true

  doctest Roost

  test "nil, false, undefined and error are values like any other" do
    cache = Roost.new()

    for value <- [nil, false, :undefined, :error, {:error, :reason}] do
      assert Roost.fetch(cache, value, fn -> {:ok, value} end) == {:ok, value}
      assert Roost.fetch(cache, value, forbidden_loader()) == {:ok, value}
      assert Roost.get(cache, value, :default) == value
      assert Roost.get_many(cache, [value]) == %{value => value}
      assert Roost.put_new(cache, value, 1) == {:error, :exists}
      assert Roost.update(cache, value, :default, & &1) == {:ok, value}
      assert Roost.take(cache, value) == {:ok, value}
    end
  end

  test "a miss is nil in Elixir and undefined in Erlang" do
    cache = Roost.new()
    assert {Roost.get(cache, :a), :roost.get(cache, :a)} == {nil, :undefined}
  end

  test "Elixir has every function that Erlang has" do
    generated = [module_info: 0, module_info: 1]
    assert (:roost.module_info(:exports) -- generated) -- Roost.__info__(:functions) == []
  end

  test "every function has documentation that iex can show" do
    {:docs_v1, _, _, _, _, _, docs} = Code.fetch_docs(Roost)
    assert for({{:function, name, _}, _, _, :none, _} <- docs, do: name) == []
  end

  test "a value that was read outlives its entry and its cache" do
    cache = Roost.new()
    values = for size <- [10, 1_000, 1_000_000], do: {size, bytes(size)}
    Roost.put_many(cache, values)
    read = Roost.get_many(cache, Enum.map(values, &elem(&1, 0)))
    Roost.stop_cache(cache)
    Roost.put_many(Roost.new(), for({size, _} <- values, do: {size, :binary.copy("y", size)}))
    assert read == Map.new(values)
  end

  describe "batches" do
    test "put_many takes a list or a map, and the last of two pairs wins" do
      cache = Roost.new()
      assert Roost.put_many(cache, a: 1, a: 2) == :ok
      assert Roost.put_many(cache, %{b: 3}) == :ok
      assert Roost.get_many(cache, [:a, :a, :b, :c]) == %{a: 2, b: 3}
      assert Roost.delete_many(cache, [:a, :c]) == :ok
      assert contents(cache) == %{b: 3}
    end

    test "put_many names the keys that are too large and stores the others" do
      cache = Roost.new(max_bytes: 10_000)
      pairs = [a: bytes(20_000), b: 1, c: bytes(20_000), d: 2]
      assert Roost.put_many(cache, pairs) == {:error, {:too_large, [:a, :c]}}
      assert contents(cache) == %{b: 1, d: 2}
    end

    test "a malformed batch changes nothing" do
      cache = fill(Roost.new(), [:a])
      assert_raise ArgumentError, fn -> Roost.put_many(cache, [{:b, 1}, :c]) end
      assert_raise ArgumentError, fn -> Roost.delete_many(cache, [:a | :b]) end
      assert keys(cache) == [:a]
    end
  end
end
