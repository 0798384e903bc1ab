defmodule RoostBench.Race do
  @moduledoc false
  # Times jobs against each other. One call is shorter than the timer's noise, so a sample is a
  # batch; a machine's speed drifts, so the jobs take turns in short rounds.

  alias RoostBench.{Contender, Options, Report, Work}

  @type job :: {name :: String.t(), Work.source(), timed :: (list() -> any())}
  @typedoc "For each job, one figure a round: nanoseconds per call, all processes together."
  @type times :: [{String.t(), [float()]}]

  @spec run([job()], pos_integer(), Options.t()) :: times()
  def run(jobs, processes, options) do
    rounds =
      for round <- 1..options.rounds do
        {front, back} = Enum.split(jobs, rem(round, length(jobs)))
        # Benchee orders jobs by name, so the name carries the place.
        turns =
          for {{name, _, _} = job, at} <- Enum.with_index(back ++ front),
              do: {"#{at} #{name}", job}

        Map.new(samples(turns, processes, options.time))
      end

    for {name, next, _} <- jobs do
      calls = length(next.()) * processes
      {name, Enum.map(rounds, &(median(&1[name]) / calls))}
    end
  end

  @doc "Roost's speed as a multiple of the faster ETS table's, its spread by round, and every time."
  @spec against_ets(times()) :: Report.row()
  def against_ets(times) do
    by_name = Map.new(times)
    ets = Contender.baselines() |> Enum.map(&by_name[&1.name()]) |> Enum.min_by(&median/1)
    ratios = Enum.zip_with(ets, by_name["Roost"], &(&1 / &2))
    [speedup: median(ratios), low: Enum.min(ratios), high: Enum.max(ratios)] ++ medians(times)
  end

  @doc "How many times as long one job takes as another: the median over the rounds."
  @spec ratio(times(), String.t(), String.t()) :: float()
  def ratio(times, job, other) do
    by_name = Map.new(times)
    median(Enum.zip_with(by_name[job], by_name[other], &(&1 / &2)))
  end

  @spec medians(times()) :: Report.row()
  def medians(times), do: for({name, rounds} <- times, do: {name, median(rounds)})

  @spec median([number()]) :: float()
  def median(numbers) do
    sorted = Enum.sort(numbers)
    count = length(sorted)
    (Enum.at(sorted, div(count - 1, 2)) + Enum.at(sorted, div(count, 2))) / 2
  end

  defp samples(turns, processes, seconds) do
    if Code.ensure_loaded?(Benchee),
      do: benchee_samples(turns, processes, seconds),
      else:
        for({_, {name, _, _} = job} <- turns, do: {name, plain_samples(job, processes, seconds)})
  end

  defp benchee_samples(turns, processes, seconds) do
    jobs =
      Map.new(turns, fn {label, {_, next, timed}} ->
        {label, {timed, before_each: fn _ -> next.() end}}
      end)

    names = Map.new(turns, fn {label, {name, _, _}} -> {label, name} end)

    config = [
      warmup: seconds / 4,
      time: seconds,
      parallel: processes,
      print: [benchmarking: false, configuration: false, fast_warning: false]
    ]

    # The steps of Benchee.run without its report on the system, which is slower than a round.
    suite =
      Enum.reduce(jobs, Benchee.init(config), fn {label, job}, suite ->
        Benchee.benchmark(suite, label, job)
      end)

    for scenario <- Benchee.collect(suite).scenarios,
        do: {names[scenario.job_name], scenario.run_time_data.samples}
  end

  defp plain_samples(job, processes, seconds) do
    deadline = now() + seconds * 1.0e9

    1..processes
    |> Enum.map(fn _ -> Task.async(fn -> sample_until(job, deadline) end) end)
    |> Enum.flat_map(&Task.await(&1, :infinity))
  end

  defp sample_until({_, next, timed} = job, deadline) do
    batch = next.()
    start = now()
    timed.(batch)
    stop = now()
    [stop - start | if(stop < deadline, do: sample_until(job, deadline), else: [])]
  end

  defp now, do: System.monotonic_time(:nanosecond)
end
