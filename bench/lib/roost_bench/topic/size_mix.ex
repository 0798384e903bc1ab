defmodule RoostBench.Topic.SizeMix do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Race, Report, Work}

  @sizes 1000..40_000
  @mean 20_500

  @impl true
  def run(options) do
    max_bytes = Options.scaled(options, 256 * 1024 * 1024)
    :rand.seed(:exsss, 1)

    jobs =
      for {name, size} <- [mix: fn -> Enum.random(@sizes) end, mean: fn -> @mean end] do
        cache = Roost.new(max_bytes: max_bytes)
        next = new_pairs(size)
        write = &Enum.each(&1, fn {key, value} -> :ok = Roost.put(cache, key, value) end)
        for _ <- 0..div(4 * max_bytes, @mean * Work.batch_size()), do: write.(next.())
        {to_string(name), next, write}
      end

    times = Race.run(jobs, 1, options)
    row = [schedulers: System.schedulers(), "mix / mean": Race.ratio(times, "mix", "mean")]
    title = "put that evicts, of 1 to 40 KB and of their mean size: ns per call"
    Report.table(options, "size_mix", title, [row ++ Race.medians(times)])
  end

  defp new_pairs(size) do
    bytes = :binary.copy("x", @sizes.last)
    pair = fn -> {System.unique_integer(), binary_part(bytes, 0, size.())} end
    fn -> for _ <- 1..Work.batch_size(), do: pair.() end
  end
end
