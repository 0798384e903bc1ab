defmodule RoostBench.Topic.Idle do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Report, Vm}

  @far_off :timer.hours(24)

  # Each has the caches' options, their entries, and the reads of each entry.
  @cases [
    {"empty", [], 0, 0},
    {"entries", [], 10, 0},
    {"entries with a ttl", [ttl: @far_off], 10, 0},
    {"zero_copy empty", [zero_copy: true], 0, 0},
    {"zero_copy entries with a ttl", [zero_copy: true, ttl: @far_off], 10, 0},
    {"zero_copy published", [zero_copy: true], 10, 3}
  ]

  @impl true
  def run(options) do
    count = Options.scaled(options, 10_000)
    # Published values age for a minute after their last read, so the runs start later.
    # A run of a minute includes the visit that even an idle cache gets.
    {settling, span} = if options.quick, do: {0, 20}, else: {90_000, 60_000}
    cases = for {name, _, _, _} = it <- @cases, do: {name, it, count}
    cases = Options.only(options, [{"no cache", hd(@cases), 0} | cases], &elem(&1, 0))

    # The VMs mostly sleep, and each counts only its own CPU time, so they run side by side.
    measure = fn {name, it, count} ->
      shares = Vm.fresh(__MODULE__, :shares, [it, count, settling, span, options.runs])
      [caches: name, count: count, low: Enum.min(shares), high: Enum.max(shares)]
    end

    rows = cases |> Enum.map(&Task.async(fn -> measure.(&1) end)) |> Task.await_many(:infinity)
    Report.table(options, "idle", "CPU time of an idle VM, in percent of a core", rows)
  end

  @doc "Starts supervised caches, and gives the percent of a core that the VM takes in each run."
  @spec shares(tuple(), non_neg_integer(), non_neg_integer(), pos_integer(), pos_integer()) ::
          [float()]
  def shares({_name, settings, entries, reads}, count, settling, span, runs) do
    for index <- 1..count//1 do
      name = :"idle #{index}"
      {:ok, _} = Roost.start_link([name: name] ++ settings)
      Roost.put_many(name, for(key <- 1..entries//1, do: {key, Enum.to_list(1_000..1_020)}))
      for _ <- 1..reads//1, do: Roost.get_many(name, 1..entries)
    end

    Process.sleep(settling)

    for _ <- 1..runs do
      {before, _} = :erlang.statistics(:runtime)
      Process.sleep(span)
      {later, _} = :erlang.statistics(:runtime)
      100 * (later - before) / span
    end
  end
end
