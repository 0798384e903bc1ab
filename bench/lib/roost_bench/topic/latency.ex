defmodule RoostBench.Topic.Latency do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Report, Shape, Topic, Work}

  @percentiles [p50: 0.5, p99: 0.99, "p99.9": 0.999, max: 1.0]

  @impl true
  def run(options) do
    keys = Options.scaled(options, 100_000)
    processes = options.schedulers || 1
    ids = Work.draws(:zipf, keys, 5 * keys)
    batches = max(1, div(length(ids), Work.batch_size() * options.rounds * processes))

    rows =
      Enum.flat_map(options.shapes, fn shape ->
        next = Work.cycle(Enum.map(ids, &Shape.key(shape, &1)))
        gets = for c <- Contender.core(), do: {c.name(), next, &c.get/1}

        puts =
          for c <- Contender.core(),
              do: {c.name(), Topic.Put.new_pairs(c, shape, keys, true), put_pair(c)}

        Contender.filled(Contender.core(), shape, keys, fn ->
          for {call, jobs} <- [get: [{"timer alone", next, & &1} | gets], "put new": puts],
              {name, times} <- sample(jobs, batches, processes, options.rounds) do
            [shape: shape, call: call, contender: name] ++ percentiles(times)
          end
        end)
      end)

    title = "Single calls from #{processes} scheduler(s): ns, the timer's cost included"
    Report.table(options, "latency", title, rows)
  end

  defp put_pair(contender) do
    put = &contender.put/2
    fn {key, value} -> put.(key, value) end
  end

  defp sample(jobs, batches, processes, rounds) do
    runs =
      for _ <- 1..rounds, {name, next, call} <- jobs do
        # Times go into a binary, so that they do not lengthen the caller's collections.
        work = fn -> for _ <- 1..batches, into: <<>>, do: time_each(next.(), call, <<>>) end

        {name,
         1..processes |> Enum.map(fn _ -> Task.async(work) end) |> Task.await_many(:infinity)}
      end

    for {name, _, _} <- jobs,
        do: {name, for({^name, parts} <- runs, part <- parts, <<time::64 <- part>>, do: time)}
  end

  defp time_each([item | items], call, times) do
    start = :os.perf_counter()
    call.(item)
    time = :os.perf_counter() - start
    time_each(items, call, <<times::binary, time::64>>)
  end

  defp time_each([], _, times), do: times

  defp percentiles(times) do
    sorted = times |> Enum.sort() |> List.to_tuple()

    for {name, share} <- @percentiles do
      time = elem(sorted, ceil(share * tuple_size(sorted)) - 1)
      {name, :erlang.convert_time_unit(time, :perf_counter, :nanosecond)}
    end
  end
end
