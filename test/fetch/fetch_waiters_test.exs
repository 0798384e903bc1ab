defmodule Roost.FetchWaitersTest do
  use Roost.Case, async: true

  # An heir that exits passes the load on by dying, which would hide one that forgets to.
  defp start_lasting(fun) do
    test = self()

    spawn(fn ->
      monitor = Process.monitor(test)
      send(test, {:outcome, self(), capture(fun)})
      receive(do: ({:DOWN, ^monitor, _, _, _} -> :ok))
    end)
  end

  defp outcome_after_write_and_death(cache, fetch) do
    loader = start_load(cache, :key)
    waiters = joining(cache, 3, fn -> for _ <- 1..3, do: start_lasting(fetch) end)
    Roost.put(cache, :key, :newer)
    kill(loader)
    shared_outcome(waiters)
  end

  test "an heir that finds a value releases the other waiters" do
    cache = Roost.new()
    fetch = fn -> Roost.fetch(cache, :key, forbidden_loader(), timeout: :infinity) end
    assert outcome_after_write_and_death(cache, fetch) == {:ok, :newer}
  end

  test "so does an heir in fetch_many" do
    cache = Roost.new()
    fetch = fn -> Roost.fetch_many(cache, [:key], forbidden_loader(), timeout: :infinity) end
    assert outcome_after_write_and_death(cache, fetch) == {:ok, %{key: :newer}}
  end

  test "stopping a cache leaves the waiters of another alone" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    waiters = start_waiters(cache, :key, 3)
    Roost.stop_cache(Roost.new())
    resume(loader, {:ok, :value})
    assert shared_outcome([loader | waiters]) == {:ok, :value}
  end
end
