defmodule RoostBench.Topic.Kiss do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Work}

  @impl true
  def run(options) do
    Contender.Kiss in Contender.peers(options) || Mix.raise("this needs kiss_cache")
    :kiss_cache_sup.start_link()
    :kiss_cache.start_cache(:kiss)
    :roost_kiss.start_cache(:roost)
    keys = Options.scaled(options, 1_000)
    next = Work.cycle(Work.draws(:zipf, keys, 5 * keys))
    jobs = [{"roost_kiss", next, &roost/1}, {"kiss_cache", next, &kiss/1}]
    for {_, _, fetch} <- jobs, do: fetch.(1..keys)
    times = Race.run(jobs, 1, options)
    row = [{"time ratio", Race.ratio(times, "roost_kiss", "kiss_cache")} | Race.medians(times)]
    Report.table(options, "kiss", "A fetch that hits: ns per call", [row])
  end

  # kiss_cache crashes on a load that ends before it has begun to watch it.
  @spec load(integer()) :: integer()
  def load(id), do: tap(id, fn _ -> Process.sleep(1) end)

  defp roost(ids),
    do: Enum.each(ids, &:roost_kiss.fetch(:roost, __MODULE__, :load, [&1], 600_000))

  defp kiss(ids), do: Enum.each(ids, &:kiss_cache.fetch(:kiss, __MODULE__, :load, [&1], 600_000))
end
