defmodule Roost.ValuesTest do
  # Values whose parts are shared, copied or kept in an arena.
  use Roost.Case, async: true

  test "a part that repeats is built once" do
    cache = Roost.new()
    value = for id <- 1..50, do: %{"identifier" => id, "owner" => %{name: "a name", plan: :free}}
    Roost.put(cache, :key, value)
    assert Roost.get(cache, :key) === value
    assert :erts_debug.size(Roost.get(cache, :key)) < :erts_debug.flat_size(value) / 2
  end

  test "a value with large maps comes back the same at each read, and its copy is charged" do
    for value <- [
          MapSet.new(1..200),
          {Map.new(1..20_000, &{"k#{&1}", &1 / 3})},
          Map.new(1..40, &{&1, make_ref()}),
          Map.new(1..2000, &{&1, Tuple.duplicate(bytes(64), 5)}),
          Map.new(1..40, &{&1, bytes(100)})
        ] do
      cache = Roost.new()
      Roost.put(cache, :key, value)
      for _ <- 1..10, do: assert(Roost.get(cache, :key) === value)
      assert Roost.stats(cache).bytes > 8 * :erts_debug.flat_size(value)
    end
  end

  test "a large map is charged for a copy only once it is read often, and only in free room" do
    row = fn id -> Map.new(1..40, &{:"field_#{&1}", id * &1}) end
    in_ets = 8 * :erts_debug.flat_size(row.(1))
    cache = Roost.new(max_bytes: 100_000)
    for id <- 1..20, do: Roost.put(cache, id, row.(id))
    for id <- 1..20, _ <- 1..3, do: assert(Roost.get(cache, id) === row.(id))
    assert Roost.stats(cache).bytes < 20 * in_ets

    Roost.resize(cache, max_bytes: Roost.stats(cache).bytes + 6_000)
    for id <- 1..20, _ <- 1..20, do: assert(Roost.get(cache, id) === row.(id))
    assert %{entries: 20, evictions: 0, bytes: bytes, max_bytes: most} = Roost.stats(cache)
    assert bytes in (most - 6_000 + in_ets)..most
  end

  test "a large map that fits its cache only once is stored" do
    cache = Roost.new(max_bytes: 10_000)
    assert Roost.put(cache, :key, MapSet.new(1..500)) == :ok
  end

  test "values with funs and references are small, and outlive their neighbours" do
    cache = Roost.new()

    values =
      Map.new(1..5_000, fn id ->
        {id, %{id: id, fun: fn -> id end, refs: [make_ref(), make_ref()]}}
      end)

    Roost.put_many(cache, values)
    assert Roost.stats(cache).bytes < 5_000 * 700

    for step <- [2, 3, 5], reduce: values do
      values ->
        gone = Enum.take_every(Map.keys(values), step)
        Roost.delete_many(cache, gone)
        :roost_nif.sweep()
        tap(Map.drop(values, gone), &assert(contents(cache) === &1))
    end
  end

  test "a resource in a deleted value is let go, though its neighbour stays" do
    in_new_vm(fn ->
      cache = fill(Roost.new(), [])
      before = :erlang.memory(:total)

      Task.await(
        Task.async(fn ->
          Roost.put_many(cache, large: :atomics.new(10_000_000, []), small: make_ref())
        end)
      )

      assert :erlang.memory(:total) > before + 70_000_000
      Roost.delete(cache, :large)
      eventually(fn -> :erlang.memory(:total) < before + 20_000_000 end)
      assert is_reference(Roost.get(cache, :small))
    end)
  end
end
