defmodule RoostBench.Topic.HotKey do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Work}

  @impl true
  def run(options) do
    many = options.schedulers || min(2, System.schedulers_online())
    next = Work.cycle(List.duplicate(1, Work.batch_size()))

    jobs = [
      {"empty NIF", next, &noop_all/1}
      | for(c <- Contender.core(), do: {c.name(), next, &c.get_all/1})
    ]

    # The scheduler counts take turns too, since the ratio between them is the result.
    rounds =
      Contender.filled(Contender.core(), :integer, Options.scaled(options, 100_000), fn ->
        for _ <- 1..(2 * options.rounds) do
          for count <- [1, many],
              do: Map.new(Race.medians(Race.run(jobs, count, %{options | rounds: 1})))
        end
      end)

    scaling = fn name -> Race.median(for [one, more] <- rounds, do: one[name] / more[name]) end

    rows =
      for {name, _, _} <- jobs do
        [
          contender: name,
          ns_alone: Race.median(for [one, _] <- rounds, do: one[name]),
          ns_together: Race.median(for [_, more] <- rounds, do: more[name]),
          scaling: scaling.(name),
          "of the empty NIF's": scaling.(name) / scaling.("empty NIF")
        ]
      end

    Report.table(options, "hot_key", "get of one key, from 1 scheduler to #{many}", rows)
  end

  defp noop_all([key | keys]) do
    :roost_nif.noop(key, key, key)
    noop_all(keys)
  end

  defp noop_all([]), do: :ok
end
