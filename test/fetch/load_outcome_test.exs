defmodule Roost.LoadOutcomeTest do
  use Roost.Case, async: true

  defp in_transaction(fun) do
    Process.put({Ecto.Adapters.SQL, self()}, :connection)
    fun.()
  after
    Process.delete({Ecto.Adapters.SQL, self()})
  end

  test "get_or_store returns an error, counts it as a failure and does not store it" do
    for cache <- each_cache() do
      errors = [{:error, :timeout}, :error, {:error, :step, :reason, %{}}]
      for error <- errors, do: assert(Roost.get_or_store(cache, :key, fn -> error end) == error)
      assert {contents(cache), Roost.stats(cache).load_failures} == {%{}, 3}
    end
  end

  test "an error of get_or_store keeps the value that it was to reload" do
    for cache <- each_cache(), refresh <- [:wait, :background] do
      Roost.put(cache, :key, :good)
      failures = Roost.stats(cache).load_failures
      options = [refresh_after: 0, refresh: refresh]
      assert Roost.get_or_store(cache, :key, fn -> {:error, :down} end, options) == :good
      eventually(fn -> Roost.stats(cache).load_failures > failures end)
      assert Roost.get(cache, :key) == :good
    end
  end

  test "those who wait for a get_or_store get its error, each in the form of their own call" do
    cache = Roost.new()
    pause = paused_loader()
    bare = fn -> Roost.get_or_store(cache, :key, fn -> pause.(:key) end) end
    first = start_caller(bare)
    assert_receive {:loading, ^first, :key}
    waiters = [joining(cache, 1, fn -> start_caller(bare) end) | start_waiters(cache, :key, 1)]
    resume(first, {:error, :down})
    assert shared_outcome([first | waiters]) == {:error, :down}
  end

  test "a throw goes to its own caller alone, and a waiter takes over" do
    for cache <- each_cache(), call <- [:fetch, :fetch_many], detach <- [false, true] do
      Roost.clear(cache)
      {caller, loader} = start_load_by(call, cache, :key, detach: detach)
      waiters = start_waiters(cache, :key, 2)
      resume(loader, fn -> throw(:rollback) end)
      assert {:caught, :throw, :rollback, _} = outcome(caller)
      assert_receive {:loading, heir, :key}
      resume(heir, {:ok, :row})
      assert shared_outcome(waiters) == {:ok, :row}
    end
  end

  test "a throw of a reload that its caller runs is not taken for a failure of the source" do
    cache = fill(Roost.new(refresh_after: 0), [:key])
    assert catch_throw(Roost.fetch(cache, :key, fn -> throw(:up) end, refresh: :wait)) == :up
  end

  test "a load with a connection checked out is not stored, and a hit is still a hit" do
    for cache <- each_cache(), call <- [:fetch, :fetch_many], detach <- [false, true] do
      fill(cache, [:hit])
      loads = Roost.stats(cache).loads
      fetch = &fetch_by(call, cache, &1, fn _ -> self() end, detach: detach)

      in_transaction(fn ->
        assert {fetch.(:hit), fetch.(:row)} == {{:ok, :hit}, {:ok, self()}}
        assert Roost.fetch(cache, :row, fn -> {:ok, 1} end) == {:ok, 1}
        reload = [refresh_after: 0, refresh: :wait]
        assert Roost.fetch(cache, :hit, fn -> {:ok, 2} end, reload) == {:ok, 2}
      end)

      assert {contents(cache), leases(cache)} == {%{hit: :hit}, 0}
      assert Roost.stats(cache).loads == loads + 3
    end

    cache = Roost.new()

    assert in_transaction(fn -> Roost.fill(cache, fn -> {:ok, [row: 1]} end) end) ==
             {:error, :in_transaction}

    assert keys(cache) == []
  end

  @tag skip: :code.lib_dir(:mnesia) == {:error, :bad_name}
  test "a load inside a transaction of Mnesia is not stored" do
    in_new_vm(fn ->
      :ok = apply(:mnesia, :start, [])
      cache = Roost.new()
      load = &fn -> Roost.get_or_store(cache, &1, fn -> :row end) end
      assert apply(:mnesia, :transaction, [load.(:uncommitted)]) == {:atomic, :row}
      assert apply(:mnesia, :async_dirty, [load.(:dirty)]) == :row
      assert keys(cache) == [:dirty]
    end)
  end

  test "a load with a connection checked out neither waits for another nor is waited for" do
    for cache <- each_cache() do
      pause = paused_loader()
      private = start_caller(fn -> in_transaction(fn -> Roost.fetch(cache, :row, pause) end) end)
      assert_receive {:loading, ^private, :row}
      other = start_load(cache, :row)
      own = fn -> Roost.fetch(cache, :row, fn -> {:ok, :own} end) end
      assert in_transaction(own) == {:ok, :own}
      assert finish(other, {:ok, :committed}) == {:ok, :committed}
      assert finish(private, {:ok, :uncommitted}) == {:ok, :uncommitted}
      assert contents(cache) == %{row: :committed}
    end
  end
end
