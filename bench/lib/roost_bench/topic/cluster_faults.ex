defmodule RoostBench.Topic.ClusterFaults do
  @moduledoc false
  # Four nodes under traffic, of which one is frozen or killed. Each row sums the other three.
  @behaviour RoostBench
  @compile {:no_warn_undefined, :roost_cluster_nodes}

  alias RoostBench.{Nodes, Options, Report}

  @keys 5_000
  @counters [:calls, :loads, :hot_loading, :overlaps]

  @impl true
  def run(options) do
    second = Options.scaled(options, 1_000)

    Nodes.with_nodes(4, fn [victim | others] = peers ->
      cache = :roost_cluster_nodes.start_cache(peers, cluster: :partition)
      hot = :roost_cluster_nodes.key_of(victim, cache)
      start_traffic(others, cache, hot, 0)
      before = watch(others, "healthy", 4, div(second, 2))

      frozen =
        :roost_cluster_nodes.freeze(victim, fn -> watch(others, "frozen", 8, div(second, 2)) end)

      Report.table(options, "cluster_frozen", "partition: for each half second", before ++ frozen)
    end)

    Nodes.with_nodes(4, fn [victim | others] = peers ->
      cache =
        :roost_cluster_nodes.start_cache(peers, cluster: :invalidate, max_stale: 60 * second)

      start_traffic(peers, cache, nil, 25)
      before = watch(others, "healthy", 5, second)
      :roost_cluster_nodes.kill(victim)
      killed = watch(others, "killed", 65, second)

      Report.table(
        options,
        "cluster_killed",
        "invalidate, max_stale a minute: for each second",
        before ++ killed
      )
    end)
  end

  defp start_traffic(peers, cache, hot, deletes) do
    for peer <- peers,
        do: :peer.call(peer, __MODULE__, :traffic, [cache, hot, deletes], :infinity)

    counts(peers)
  end

  defp watch(peers, state, rows, millis) do
    for row <- 1..rows do
      Process.sleep(millis)
      [state: state, row: row] ++ counts(peers)
    end
  end

  defp counts(peers) do
    totals =
      peers
      |> Enum.map(&:peer.call(&1, __MODULE__, :take_counts, []))
      |> Enum.zip_with(&Enum.sum/1)

    Enum.zip([:calls, :loads, :overlapping_hot_loads], totals)
  end

  @spec take_counts() :: [integer()]
  def take_counts,
    do: for(name <- [:calls, :loads, :overlaps], do: :atomics.exchange(counters(), at(name), 0))

  @doc """
  Starts readers of all keys, readers of a `hot` key, and a writer of so many deletes a second.
  """
  @spec traffic(atom(), term(), non_neg_integer()) :: :ok
  def traffic(cache, hot, deletes) do
    :persistent_term.put(__MODULE__, :atomics.new(length(@counters), []))
    keys = Enum.map(1..@keys, &{:row, &1})
    {:ok, _} = :roost.fetch_many(cache, keys, &{:ok, Map.from_keys(&1, :row)})
    any_key = fn -> {:row, :rand.uniform(@keys)} end

    for _ <- 1..8, do: repeat(1, fn -> fetch(cache, any_key.(), fn -> add(:loads, 1) end) end)

    for _ <- 1..20,
        hot,
        do: repeat(10, fn -> :roost.fetch(cache, hot, fn -> {:ok, load_hot()} end) end)

    if deletes > 0, do: repeat(div(1_000, deletes), fn -> :roost.delete(cache, any_key.()) end)
    :ok
  end

  defp fetch(cache, key, load) do
    {:ok, _} = :roost.fetch(cache, key, fn -> {:ok, load.()} end)
    add(:calls, 1)
  end

  defp load_hot do
    if add(:hot_loading, 1) > 1, do: add(:overlaps, 1)
    Process.sleep(20)
    add(:hot_loading, -1)
  end

  defp repeat(pause, step),
    do: spawn(fn -> Enum.each(Stream.interval(pause), fn _ -> step.() end) end)

  defp add(name, by), do: :atomics.add_get(counters(), at(name), by)
  defp at(name), do: Enum.find_index(@counters, &(&1 == name)) + 1
  defp counters, do: :persistent_term.get(__MODULE__)
end
