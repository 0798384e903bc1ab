defmodule RoostBench.Topic.Scale do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Topic, Vm, Work}

  @sizes [1_000_000, 3_000_000, 10_000_000]

  @impl true
  def run(options) do
    # Three tables of ten million structs would take 13 GB, so other shapes must be asked for.
    shapes = if options.shapes == Shape.small(), do: [:integer], else: options.shapes

    {memory, times} =
      Enum.unzip(
        for shape <- shapes, size <- @sizes do
          Vm.fresh(__MODULE__, :measure, [shape, Options.scaled(options, size), options])
        end
      )

    Report.table(options, "scale_memory", "Resident bytes per entry", memory)
    Report.table(options, "scale_get", "get: ns per call", Enum.concat(times))
  end

  @spec measure(Shape.t(), pos_integer(), Options.t()) :: {Report.row(), [Report.row()]}
  def measure(shape, entries, options) do
    memory = for c <- Contender.core(), do: {c.name(), Topic.Memory.per_entry(c, shape, entries)}

    times =
      for skew <- [:zipf, :uniform] do
        ids = Work.draws(skew, entries, Options.scaled(options, 1_000_000))
        next = Work.cycle(Enum.map(ids, &Shape.key(shape, &1)))

        jobs =
          for contender <- Contender.core(), do: {contender.name(), next, &contender.get_all/1}

        [shape: shape, entries: entries, skew: skew] ++
          Race.against_ets(Race.run(jobs, 1, options))
      end

    {[shape: shape, entries: entries] ++ memory, times}
  end
end
