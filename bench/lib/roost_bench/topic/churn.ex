defmodule RoostBench.Topic.Churn do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Report, Vm}

  # Each phase frees blocks of one size and asks for another, which is what fragments a heap.
  @value_sizes [100, 4000, 30, 60_000, 500, 16_000, 60, 1000, 250_000, 200, 2000, 100]
  @turnovers_per_phase 2
  @entry_overhead 80
  @mib 1024 * 1024

  @impl true
  def run(options) do
    max_bytes = Options.scaled(options, 256 * @mib)
    rows = Vm.fresh(__MODULE__, :churn, [max_bytes, options.schedulers || 1])

    title =
      "Resident memory after each phase of writes, with max_bytes of #{div(max_bytes, @mib)} MiB"

    Report.table(options, "churn", title, rows)
  end

  @spec churn(pos_integer(), pos_integer()) :: [Report.row()]
  def churn(max_bytes, writers) do
    cache = Roost.new(max_bytes: max_bytes, ttl: Contender.ttl())
    before = Vm.resident()

    for {size, phase} <- Enum.with_index(@value_sizes, 1) do
      writes = div(@turnovers_per_phase * max_bytes, (size + @entry_overhead) * writers)

      1..writers
      |> Enum.map(fn writer ->
        Task.async(fn -> write(cache, {phase, writer}, size, writes) end)
      end)
      |> Task.await_many(:infinity)

      resident = Vm.resident() - before
      stats = Roost.stats(cache)

      [
        phase: phase,
        value_bytes: size,
        entries: stats.entries,
        charged_mib: stats.bytes / @mib,
        resident_mib: resident / @mib,
        "resident / max_bytes": resident / max_bytes
      ]
    end
  end

  # Values are from half to one and a half times `size`. Some are read again, so that they
  # outlive their neighbours.
  defp write(cache, prefix, size, writes) do
    Enum.each(1..writes, fn id ->
      bytes = div(size, 2) + :erlang.phash2(id, size)
      :ok = Roost.put(cache, {prefix, id}, <<id::size(bytes)-unit(8)>>)
      if rem(id, 10) == 0, do: Roost.get(cache, {prefix, div(id, 2)})
    end)
  end
end
