defmodule RoostBench.Topic.Join do
  @moduledoc false
  # What a join costs the node that is copied, and what a frozen peer costs a start and a stop.
  @behaviour RoostBench
  @compile {:no_warn_undefined, :roost_cluster_nodes}

  alias :roost_cluster_nodes, as: Cluster
  alias RoostBench.{Nodes, Options, Report, Vm}

  @copied [cluster: :invalidate, max_bytes: :infinity]

  @impl true
  def run(options) do
    entries = Options.scaled(options, 2_000_000)
    copies = for _ <- 1..options.runs, do: Nodes.with_nodes(4, &copy(&1, entries))
    Report.table(options, "join_copy", "Three newcomers copy from one node", copies)

    timeout = max(50, Options.scaled(options, 5_000))

    waits =
      for mode <- [:invalidate, :partition], do: Nodes.with_nodes(3, &wait(&1, mode, timeout))

    Report.table(options, "join_frozen", "20 caches start and stop beside a frozen peer", waits)
  end

  defp copy([old | new] = peers, entries) do
    Cluster.start_cache([old], :copied, @copied)
    before = call(old, :fill, [entries])
    sampler = Task.async(fn -> peak(old, before) end)

    start = &Cluster.start_cache([&1], :copied, @copied)
    new |> Enum.map(&Task.async(fn -> start.(&1) end)) |> Task.await_many(:infinity)
    Cluster.await_members(peers, :copied)

    send(sampler.pid, :stop)
    grown = Task.await(sampler, :infinity) - before
    least = new |> Enum.map(&Cluster.roost(&1, :size, [:copied])) |> Enum.min()
    [entries: entries, least_copied: least, grown_mb: grown / 1_000_000]
  end

  defp call(peer, function, args), do: :peer.call(peer, __MODULE__, function, args, :infinity)

  @doc "Fills the cache, and gives the VM's resident bytes."
  @spec fill(pos_integer()) :: integer()
  def fill(entries) do
    for key <- 1..entries, reduce: nil do
      _ -> Roost.fetch(:copied, {:row, key}, fn -> {:ok, {key, "a row"}} end)
    end

    Vm.settled()[:resident]
  end

  defp peak(peer, highest) do
    receive do
      :stop -> highest
    after
      20 -> peak(peer, max(highest, :peer.call(peer, Vm, :resident, [], :infinity)))
    end
  end

  defp wait([healthy, frozen, new], mode, timeout) do
    caches = for _ <- 1..20, do: Cluster.start_cache([healthy, frozen], cluster: mode)

    for cache <- caches,
        do: Cluster.roost(healthy, :put_many, [cache, Map.new(1..1_000, &{&1, 0})])

    :peer.call(new, :application, :set_env, [:roost, :cluster_timeout, timeout])
    :peer.call(healthy, :application, :set_env, [:roost, :cluster_timeout, timeout])

    Cluster.freeze(frozen, fn ->
      start = seconds(caches, &Cluster.start_cache([new], &1, cluster: mode))
      stop = seconds(caches, &Cluster.roost(healthy, :stop_cache, [&1]))
      [mode: mode, start_seconds: start, stop_seconds: stop]
    end)
  end

  defp seconds(caches, fun), do: elem(:timer.tc(Enum, :each, [caches, fun]), 0) / 1_000_000
end
