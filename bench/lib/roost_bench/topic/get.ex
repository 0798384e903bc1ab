defmodule RoostBench.Topic.Get do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Work}

  @impl true
  def run(options) do
    contenders = Contender.core() ++ Contender.peers(options)
    rows = race(contenders, options, &Shape.key/2, fn contender -> &contender.get_all/1 end)
    Report.table(options, "get", "get: ns per call; speedup over the faster ETS table", rows)
  end

  @doc "Races over full caches, making each call from a shape and an id with a Zipf skew."
  @spec race([module()], Options.t(), fun(), fun()) :: [Report.row()]
  def race(contenders, options, make_call, loop) do
    keys = Options.scaled(options, 100_000)
    ids = Work.draws(:zipf, keys, 5 * keys)

    Enum.flat_map(options.shapes, fn shape ->
      next = Work.cycle(Enum.map(ids, &make_call.(shape, &1)))
      jobs = for contender <- contenders, do: {contender.name(), next, loop.(contender)}

      Contender.filled(contenders, shape, keys, fn ->
        for schedulers <- Options.scheduler_counts(options) do
          times = Race.run(jobs, schedulers, options)
          [shape: shape, schedulers: schedulers] ++ Race.against_ets(times)
        end
      end)
    end)
  end
end
