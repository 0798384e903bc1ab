defmodule Roost.AtomicTest do
  use Roost.Case, async: true

  test "many incrementers get an exact total, and the deadline is set once" do
    cache = frozen_cache()
    assert Roost.incr(cache, :count, 0, ttl: 100_000) == {:ok, 0}

    counts =
      in_parallel(1..20, fn _ ->
        for _ <- 1..500, do: advance(cache, 1) && Roost.incr(cache, :count, 1, ttl: 100_000)
      end)

    assert Enum.sort(Enum.concat(counts)) == Enum.map(1..10_000, &{:ok, &1})
    assert Roost.ttl(cache, :count) == {:ok, 90_000}
  end

  test "a counter goes below zero and past a machine word" do
    cache = Roost.new()
    assert Roost.incr(cache, :a, -(2 ** 63)) == {:ok, -(2 ** 63)}
    assert Roost.incr(cache, :a, -1) == {:ok, -(2 ** 63) - 1}
    assert Roost.incr(cache, :a, 2 ** 200) == {:ok, 2 ** 200 - 2 ** 63 - 1}
  end

  test "incr leaves what is no integer alone" do
    cache = fill(Roost.new(), [1.0])
    assert Roost.incr(cache, 1.0) == {:error, :not_an_integer}
    assert Roost.get(cache, 1.0) === 1.0
  end

  test "concurrent updates lose nothing, whatever the value holds" do
    for first <- [:small, bytes(5_000), make_ref(), fn -> self() end] do
      cache = Roost.new()
      add = fn id -> Roost.update(cache, :a, [first], &(:erlang.yield() && [id | &1])) end
      in_parallel(1..50, add)
      assert Enum.sort(Roost.get(cache, :a)) == Enum.sort([first | Enum.to_list(1..50)])
    end
  end

  test "update holds no lock, and runs again when the value changed meanwhile" do
    cache = Roost.new()
    pause = paused_loader()
    updater = start_caller(fn -> Roost.update(cache, :a, :default, pause) end)

    for {seen, change} <- [default: &Roost.put(&1, :a, :put), put: &Roost.delete(&1, :a)] do
      assert_receive {:loading, ^updater, ^seen}
      change.(cache)
      resume(updater, :outdated)
    end

    assert_receive {:loading, ^updater, :default}
    assert finish(updater, :final) == {:ok, :final}
    assert contents(cache) == %{a: :final}
  end

  test "update keeps the deadline and the tags, and one that raises changes nothing" do
    cache = fill(frozen_cache(ttl: 500), [1], ttl: 100, tags: [:tag])
    advance(cache, 40)
    assert Roost.update(cache, 1, 0, &(&1 + 1)) == {:ok, 2}
    assert catch_throw(Roost.update(cache, 1, 0, &throw/1)) == 2
    assert {Roost.get(cache, 1), Roost.ttl(cache, 1)} == {2, {:ok, 60}}
    Roost.delete_tag(cache, :tag)
    assert keys(cache) == []
  end

  test "of many takers one wins" do
    cache = fill(Roost.new(), 1..5_000)

    taken =
      in_parallel(1..4, fn _ -> for k <- 1..5_000, {:ok, v} <- [Roost.take(cache, k)], do: v end)

    assert Enum.sort(Enum.concat(taken)) == Enum.to_list(1..5_000)
  end

  test "of many that put_new one wins, and its value stays" do
    cache = Roost.new()
    won = in_parallel(1..4, &for(k <- 1..5_000, Roost.put_new(cache, k, &1) == :ok, do: {k, &1}))
    assert Enum.sort(Enum.concat(won)) == Enum.sort(contents(cache))
    assert Roost.size(cache) == 5_000
  end
end
