defmodule RoostBench.Topic.Put do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Work}

  @impl true
  def run(options) do
    keys = Options.scaled(options, 100_000)

    rows =
      for shape <- options.shapes, schedulers <- Options.scheduler_counts(options) do
        Contender.filled(Contender.core(), shape, keys, fn ->
          jobs =
            for c <- Contender.core(),
                do: {c.name(), new_pairs(c, shape, keys, true), &c.put_all/1}

          times = Race.run(jobs, schedulers, options)
          %{evictions: evictions} = Roost.stats(Contender.Roost)
          if evictions == 0, do: raise("Roost evicted nothing")
          [shape: shape, schedulers: schedulers] ++ Race.against_ets(times)
        end)
      end

    title = "put of a new key, where Roost evicts and ETS does not: ns per call"
    Report.table(options, "put", title, rows)
  end

  @doc "Keys that the cache has never seen. Room is made for them untimed, unless Roost `evicts`."
  @spec new_pairs(module(), Shape.t(), pos_integer(), boolean()) :: Work.source()
  def new_pairs(Contender.Roost, shape, keys, true), do: Work.fresh(shape, keys, fn _ -> :ok end)

  def new_pairs(contender, shape, keys, _evicts),
    do: Work.fresh(shape, keys, &Enum.each(&1, fn key -> contender.delete(key) end))
end
