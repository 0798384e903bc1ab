defmodule Roost.SchedulingTest do
  use Roost.Case, async: true

  # The id that a trace gives to every dirty scheduler.
  @dirty 0

  defp runs_dirty?(fun) do
    # A large garbage collection is dirty too, so the caller gets room enough to need none.
    room = [min_heap_size: 2_000_000, min_bin_vheap_size: 10_000_000]
    {caller, monitor} = Process.spawn(fn -> receive(do: (:go -> fun.())) end, [:monitor | room])
    :erlang.trace(caller, true, [:running, :scheduler_id])
    send(caller, :go)
    assert_receive {:DOWN, ^monitor, _, _, :normal}
    delivered = :erlang.trace_delivered(caller)
    assert_receive {:trace_delivered, _, ^delivered}

    receive do
      {:trace, ^caller, :in, _function, @dirty} -> true
    after
      0 -> false
    end
  end

  # Collecting garbage costs reductions too.
  defp reductions_per_call(fun) do
    Process.flag(:min_heap_size, 2_000_000)
    :erlang.garbage_collect()
    {:reductions, before} = Process.info(self(), :reductions)
    Enum.each(1..50, fn _ -> fun.() end)
    {:reductions, later} = Process.info(self(), :reductions)
    div(later - before, 50)
  end

  test "a large value is written and read on a dirty scheduler" do
    {cache, value} = {Roost.new(), Enum.to_list(1..200_000)}
    assert runs_dirty?(fn -> :ok = Roost.put(cache, :key, value) end)
    assert runs_dirty?(fn -> {:ok, _} = Roost.lookup(cache, :key) end)
  end

  test "a small value is not" do
    cache = fill(Roost.new(), [:key])
    {:ok, :key} = Roost.lookup(cache, :key)
    refute runs_dirty?(fn -> :ok = Roost.put(cache, :key, [1, 2, 3]) end)
    refute runs_dirty?(fn -> {:ok, _} = Roost.lookup(cache, :key) end)
  end

  test "work on a normal scheduler is charged to the caller's timeslice" do
    cache = Roost.new()

    [{small_put, small_get}, {put, get}] =
      for value <- [[1], Enum.to_list(1..4_000)] do
        {reductions_per_call(fn -> Roost.put(cache, :key, value) end),
         reductions_per_call(fn -> Roost.get(cache, :key) end)}
      end

    assert put > small_put + 100
    assert get > small_get + 100
  end
end
