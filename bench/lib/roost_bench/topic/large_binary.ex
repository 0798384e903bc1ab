defmodule RoostBench.Topic.LargeBinary do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Race, Report, Work}

  @sizes [64, 256, 1024, 4096, 65_536, 1_048_576]
  @keys 100

  @impl true
  def run(options) do
    next = Work.cycle(Work.draws(:uniform, @keys, Work.batch_size()))
    jobs = for contender <- Contender.core(), do: {contender.name(), next, &contender.get_all/1}
    jobs = jobs ++ [{"Roost with few collections", next, &get_all_collecting_seldom/1}]

    rows =
      for size <- @sizes do
        Contender.filled(Contender.core(), :integer, @keys, fn ->
          pairs = for key <- 1..@keys, do: {key, :binary.copy(<<key>>, size)}
          Enum.each(Contender.core(), & &1.put_all(pairs))
          [bytes: size] ++ Race.against_ets(Race.run(jobs, 1, options))
        end)
      end

    Report.table(options, "large_binary", "get of a binary, by its size: ns per call", rows)
  end

  # The VM collects a process for every 370 KB of binaries that it has been handed.
  defp get_all_collecting_seldom(keys) do
    Process.flag(:min_bin_vheap_size, 1_000_000_000)
    Contender.Roost.get_all(keys)
  end
end
