defmodule Roost.GrowingWorkTest do
  use Roost.Case, async: true

  # A timeslice is 4,000 reductions.
  defp reductions_for_each(count, call) do
    {:reductions, before} = Process.info(self(), :reductions)
    Enum.each(1..count, call)
    {:reductions, later} = Process.info(self(), :reductions)
    (later - before) / count
  end

  test "tags are charged to the timeslice of whichever call indexes or removes them" do
    options = [tags: Enum.to_list(1..50), ttl: 10]
    # Without the application, no janitor removes the expired entries first.
    in_new_vm([start: false], fn ->
      for remove <- [&Roost.delete/2, &Roost.put(&1, &2, 0), &Roost.get/2] do
        cache = frozen_cache()
        assert reductions_for_each(200, &Roost.put(cache, &1, 1, options)) > 300
        advance(cache, 10)
        assert reductions_for_each(200, &remove.(cache, &1)) > 300
      end
    end)
  end

  test "a push removes only as many expired entries as it needs room for" do
    in_new_vm([start: false], fn ->
      for options <- each_policy(5000) do
        cache = fill(frozen_cache(options), 1..5000, 10)
        advance(cache, 10)
        assert Roost.push(cache, :new, 1) == {:ok, []}
        assert %{entries: 5000, expirations: 1} = Roost.stats(cache)
      end
    end)
  end
end
