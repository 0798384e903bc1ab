defmodule RoostBench.Topic.Herd do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Race, Report}

  @sizes [10_000, 20_000, 50_000, 100_000]

  @impl true
  def run(options) do
    sizes = Enum.map(@sizes, &Options.scaled(options, &1))
    runs = for _ <- 1..options.rounds, callers <- sizes, do: {callers, herd(callers)}

    rows =
      for callers <- sizes do
        {loads, times} = Enum.unzip(for {^callers, result} <- runs, do: result)
        time = Race.median(times)

        [
          callers: callers,
          loads: Enum.max(loads),
          release_ms: time / 1000,
          us_per_caller: time / callers
        ]
      end

    Report.table(
      options,
      "herd",
      "From the loader's return until the last caller has the value",
      rows
    )
  end

  defp herd(callers) do
    cache = Roost.new()
    main = self()
    loads = :atomics.new(1, [])
    served = :atomics.new(1, [])

    loader = fn ->
      if :atomics.add_get(loads, 1, 1) == 1 do
        await_waiters(cache, callers - 1)
        send(main, {:released, System.monotonic_time(:microsecond)})
      end

      {:ok, :value}
    end

    for _ <- 1..callers do
      spawn_link(fn ->
        {:ok, :value} = Roost.fetch(cache, :key, loader, timeout: 60_000)

        if :atomics.add_get(served, 1, 1) == callers,
          do: send(main, {:served, System.monotonic_time(:microsecond)})
      end)
    end

    released = receive do: ({:released, at} -> at)
    all_served = receive do: ({:served, at} -> at)
    {:atomics.get(loads, 1), all_served - released}
  end

  defp await_waiters(cache, count) do
    if Roost.stats(cache).shared_loads < count do
      Process.sleep(10)
      await_waiters(cache, count)
    end
  end
end
