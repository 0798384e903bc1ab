defmodule RoostBench.Topic.Mixed do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Report, Shape, Topic}

  @write_share 0.1

  @impl true
  def run(options) do
    contenders = Contender.core() ++ Contender.peers(options)

    rows =
      Topic.Get.race(contenders, options, &call/2, fn contender -> &contender.apply_all/1 end)

    title = "90% get, 10% put: ns per call; speedup over the faster ETS table"
    Report.table(options, "mixed", title, rows)

    means =
      for {schedulers, speedups} <- Enum.group_by(rows, & &1[:schedulers], & &1[:speedup]) do
        [schedulers: schedulers, speedup: Enum.product(speedups) ** (1 / length(speedups))]
      end

    Report.table(options, "mixed_mean", "Geometric mean of the shapes", means)
  end

  defp call(shape, id) do
    if :rand.uniform() < @write_share,
      do: {:put, Shape.key(shape, id), Shape.value(shape, id)},
      else: Shape.key(shape, id)
  end
end
