defmodule RoostBench.Topic.Fetch do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Topic, Work}

  @loops %{
    Contender.Roost => :roost,
    Contender.Cachex => :cachex,
    Contender.ConCache => :con_cache
  }

  @impl true
  def run(options) do
    keys = Options.scaled(options, 100_000)
    peers = Enum.filter(Contender.peers(options), &Map.has_key?(@loops, &1))

    title = "fetch of a new key that nobody shares: ns per call. The peers never evict"

    rows =
      for shape <- options.shapes,
          evicts <- [false, true],
          do: miss(shape, evicts, keys, peers, options)

    Report.table(options, "fetch_miss", title, rows)

    title = "fetch that hits, beside lookup: ns per call"
    Report.table(options, "fetch_hit", title, Enum.map(options.shapes, &hit(&1, keys, options)))
  end

  defp miss(shape, evicts, keys, peers, options) do
    contenders = [Contender.Roost | peers]

    jobs =
      for contender <- contenders do
        loop = @loops[contender]

        {contender.name(), Topic.Put.new_pairs(contender, shape, keys, evicts),
         &load_all(loop, &1)}
      end

    times = Contender.filled(contenders, shape, keys, fn -> Race.run(jobs, 1, options) end)

    speedups =
      for peer <- peers,
          do: {"speedup over #{peer.name()}", Race.ratio(times, peer.name(), "Roost")}

    [shape: shape, "Roost evicts": evicts] ++ speedups ++ Race.medians(times)
  end

  defp hit(shape, keys, options) do
    next = Work.cycle(for id <- Work.draws(:zipf, keys, 5 * keys), do: Shape.key(shape, id))
    jobs = [{"fetch", next, &hit_all/1}, {"lookup", next, &lookup_all/1}]
    times = Contender.filled([Contender.Roost], shape, keys, fn -> Race.run(jobs, 1, options) end)
    [shape: shape, "fetch / lookup": Race.ratio(times, "fetch", "lookup")] ++ Race.medians(times)
  end

  defp load_all(_, []), do: :ok

  defp load_all(loop, [{key, value} | pairs]) do
    case loop do
      :roost -> {:ok, _} = Roost.fetch(Contender.Roost, key, fn -> {:ok, value} end)
      :cachex -> {:commit, _} = Cachex.fetch(Contender.Cachex, key, fn -> {:commit, value} end)
      :con_cache -> ConCache.get_or_store(Contender.ConCache, key, fn -> value end)
    end

    load_all(loop, pairs)
  end

  # A loader that captures the key, as most do, is built on every call.
  defp hit_all([key | keys]) do
    {:ok, _} = Roost.fetch(Contender.Roost, key, fn -> {:error, {:missed, key}} end)
    hit_all(keys)
  end

  defp hit_all([]), do: :ok

  defp lookup_all([key | keys]) do
    {:ok, _} = Roost.lookup(Contender.Roost, key)
    lookup_all(keys)
  end

  defp lookup_all([]), do: :ok
end
