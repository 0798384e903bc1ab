defmodule RoostBench.Topic.Lock do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Work}

  @loops %{Contender.Roost => :roost, Contender.ConCache => :con_cache}

  # More callers than schedulers, so that a line forms at a single key.
  @crowd 16

  @impl true
  def run(options) do
    peers = Enum.filter(Contender.peers(options), &Map.has_key?(@loops, &1))

    rows =
      Contender.filled([Contender.Roost | peers], :integer, 100, fn ->
        for keys <- [1, Options.scaled(options, 100_000)],
            processes <- Options.scheduler_counts(options) ++ [@crowd],
            do: row(keys, processes, peers, options)
      end)

    title = "with_lock of an empty function, beside ConCache's isolated: ns per call"
    Report.table(options, "lock", title, rows)
  end

  defp row(keys, processes, peers, options) do
    next = Work.cycle(Work.draws(:uniform, keys, keys))

    jobs =
      for contender <- [Contender.Roost | peers],
          loop = @loops[contender],
          do: {contender.name(), next, &lock_all(loop, &1)}

    rounds = for _ <- 1..options.rounds, do: Enum.map(jobs, &time(&1, processes, options))
    times = Enum.zip(Enum.map(jobs, &elem(&1, 0)), Enum.zip_with(rounds, & &1))
    speedups = for peer <- peers, do: {:speedup, Race.ratio(times, peer.name(), "Roost")}
    [keys: keys, processes: processes] ++ speedups ++ Race.medians(times)
  end

  # The time of all callers over all their calls. The median of their batches would leave out
  # the time in which a caller waits for a scheduler.
  defp time({_name, next, timed}, processes, options) do
    start = now()
    deadline = start + options.time * 1.0e9

    calls =
      1..processes
      |> Enum.map(fn _ -> Task.async(fn -> calls_until(deadline, next, timed) end) end)
      |> Task.await_many(:infinity)

    (now() - start) / Enum.sum(calls)
  end

  defp calls_until(deadline, next, timed) do
    timed.(next.())
    Work.batch_size() + if(now() < deadline, do: calls_until(deadline, next, timed), else: 0)
  end

  defp now, do: System.monotonic_time(:nanosecond)

  defp lock_all(:roost, [key | keys]) do
    {:ok, :done} = Roost.with_lock(Contender.Roost, key, &work/0)
    lock_all(:roost, keys)
  end

  defp lock_all(:con_cache, [key | keys]) do
    :done = ConCache.isolated(Contender.ConCache, key, &work/0)
    lock_all(:con_cache, keys)
  end

  defp lock_all(_loop, []), do: :ok

  defp work, do: :done
end
