defmodule Roost.FetchManyTest do
  use Roost.Case, async: true

  setup do
    %{cache: frozen_cache()}
  end

  defp start_batch(cache, keys, missing) do
    loader = paused_loader()
    batch = start_caller(fn -> Roost.fetch_many(cache, keys, loader, timeout: :infinity) end)
    assert_receive {:loading, ^batch, ^missing}
    batch
  end

  defp identity(keys), do: {:ok, Map.new(keys, &{&1, &1})}

  test "the loader gets each missing key once, and no call if none is missing", %{cache: cache} do
    fill(cache, [2])
    batch = start_batch(cache, [1, 2, 3, 1, 2], [1, 3])
    assert finish(batch, identity([1, 3])) == identity([1, 2, 3])
    assert Roost.fetch_many(cache, [3, 1], forbidden_loader()) == identity([1, 3])
    assert Roost.fetch_many(cache, [], forbidden_loader()) == {:ok, %{}}
  end

  test "keys left out stay missing, and keys not asked for are dropped", %{cache: cache} do
    assert Roost.fetch_many(cache, [1, 2], fn _ -> identity([1, 9]) end) == identity([1])
    assert {keys(cache), leases(cache)} == {[1], 0}
  end

  test "options apply to every value", %{cache: cache} do
    Roost.fetch_many(cache, [1, 2], &identity/1, ttl: 5)
    Roost.fetch_many(cache, [3], fn _ -> {:ok, %{3 => 3}, ttl: 7} end, ttl: 5)
    assert Roost.fetch_many(cache, [4], fn _ -> {:ignore, %{4 => 4}} end) == identity([4])
    assert Enum.map(1..4, &Roost.ttl(cache, &1)) == [{:ok, 5}, {:ok, 5}, {:ok, 7}, :error]
  end

  test "it waits for the keys that others are loading", %{cache: cache} do
    single = start_load(cache, 2)
    batch = start_batch(cache, [1, 2, 3], [1, 3])
    waiters = start_waiters(cache, 3, 2)
    joining(cache, 1, fn -> resume(batch, identity([1, 3])) end)
    assert shared_outcome(waiters) == {:ok, 3}
    resume(single, {:ok, 2})
    assert outcome(batch) == identity([1, 2, 3])
  end

  test "a fetch that waited for a key left out loads it itself", %{cache: cache} do
    batch = start_batch(cache, [1], [1])
    [waiter] = start_waiters(cache, 1, 1)
    assert finish(batch, {:ok, %{}}) == {:ok, %{}}
    assert finish(waiter, {:ok, :own}) == {:ok, :own}
  end

  test "a failure reaches the waiters of each key, and stores nothing", %{cache: cache} do
    for {ending, kind} <- [
          {{:error, :down}, :error},
          {fn -> exit(:up) end, :caught},
          {{:ok, [{1, 1}]}, :caught}
        ] do
      batch = start_batch(cache, [1, 2], [1, 2])
      waiters = start_waiters(cache, 1, 2) ++ start_waiters(cache, 2, 2)
      resume(batch, ending)
      assert elem(shared_outcome([batch | waiters]), 0) == kind
      assert {keys(cache), leases(cache)} == {[], 0}
    end
  end

  test "another's failure or slowness is the batch's too", %{cache: cache} do
    single = start_load(cache, 2)
    assert Roost.fetch_many(cache, [1, 2], &identity/1, timeout: 1) == {:error, :timeout}
    waiting()
    batch = start_batch(cache, [1, 2, 3], [3])
    joining(cache, 1, fn -> resume(batch, identity([3])) end)
    resume(single, {:error, :down})
    assert {outcome(batch), keys(cache)} == {{:error, :down}, [1, 3]}
  end

  test "it takes over the key of a loader that dies, and hands on its own", %{cache: cache} do
    single = start_load(cache, 2)
    batch = start_batch(cache, [1, 2], [1])
    joining(cache, 1, fn -> resume(batch, identity([1])) end)
    kill(single)
    assert_receive {:loading, ^batch, [2]}

    [waiter] = start_waiters(cache, 2, 1)
    kill(batch)
    assert finish(waiter, {:ok, 2}) == {:ok, 2}
  end

  test "a delete during the load keeps out only that key", %{cache: cache} do
    batch = start_batch(cache, [1, 2], [1, 2])
    Roost.delete(cache, 1)
    assert finish(batch, identity([1, 2])) == identity([1, 2])
    assert keys(cache) == [2]
  end

  test "overlapping batches in any order load each key once" do
    for _ <- 1..20 do
      {cache, keys} = {Roost.new(), Enum.to_list(1..500)}
      load = &(:erlang.yield() && identity(&1))
      orders = [keys, Enum.reverse(keys), Enum.shuffle(keys), Enum.shuffle(keys)]

      assert Enum.uniq(in_parallel(orders, &Roost.fetch_many(cache, &1, load))) == [
               identity(keys)
             ]

      assert Roost.stats(cache).loads == 500
    end
  end

  test "old keys are returned at once and reloaded", %{cache: cache} do
    advance(fill(cache, [1]), 51)
    assert Roost.fetch_many(cache, [1], paused_loader(), refresh_after: 50) == identity([1])
    assert_receive {:loading, reloader, [1]}
    resume(reloader, {:ok, %{1 => :new}})
    assert eventually(fn -> Roost.get(cache, 1) == :new end)
  end
end
