defmodule RoostBench.Topic.Cluster do
  @moduledoc false
  # Two nodes on loopback, started as the tests start theirs. The timing runs on the first.
  @behaviour RoostBench
  @compile {:no_warn_undefined, :roost_cluster_nodes}

  alias RoostBench.{Nodes, Options, Race, Report}

  @value :binary.copy("v", 256)
  @batch 100

  @impl true
  def run(options) do
    Nodes.with_nodes(2, fn [first, second] = peers ->
      other = :roost_cluster_nodes.name(second)

      for {mode, function, table, title} <- [
            {:invalidate, :delays, "cluster_delay", "Microseconds for one invalidation"},
            {:invalidate, :local_reads, "cluster_local", "Nanoseconds to read a 256-byte value"},
            {:partition, :reads, "cluster_read", "Microseconds to read a 256-byte value"}
          ] do
        cache = :roost_cluster_nodes.start_cache(peers, cluster: mode)
        rows = :peer.call(first, __MODULE__, function, [cache, other, options], :infinity)
        Report.table(options, table, "#{title}, under #{mode}", rows)
      end
    end)
  end

  @spec delays(atom(), node(), Options.t()) :: [Report.row()]
  def delays(cache, other, options) do
    jobs = [
      {"bare erpc:call", fn -> time(fn -> :erpc.call(other, :erlang, :node, []) end) end},
      {"delete, to the writer", fn -> time(fn -> :roost.delete(cache, :key) end) end},
      {"delete, until gone on the other node", fn -> until_gone(cache, other) end},
      {"delete and sync", fn -> time(fn -> delete_and_sync(cache) end) end}
    ]

    # The pause lets each invalidation go out alone, and the other node fall idle.
    samples =
      for _ <- 1..Options.scaled(options, 1000), {name, job} <- jobs do
        Process.sleep(2)
        {name, job.()}
      end

    for {name, _} <- jobs do
      times = Enum.sort(for {^name, time} <- samples, do: time)
      p99 = Enum.at(times, div(length(times) * 99, 100))
      [call: name, median_us: Race.median(times), p99_us: p99]
    end
  end

  @spec local_reads(atom(), node(), Options.t()) :: [Report.row()]
  def local_reads(cache, _other, options) do
    {:ok, _} = :roost.start_cache(:alone, [])
    keys = Enum.to_list(1..2000)

    jobs =
      for {name, of} <- [{"without a cluster", :alone}, {"under invalidate", cache}] do
        :ok = :roost.put_many(of, Map.new(keys, &{&1, @value}))
        {name, fn -> keys end, &Enum.each(&1, fn key -> <<_::binary>> = :roost.get(of, key) end)}
      end

    :ok = :roost.sync(cache)
    times = Race.run(jobs, 1, options)

    for {name, median} <- Race.medians(times),
        do: [
          get: name,
          median_ns: median,
          times_alone: Race.ratio(times, name, "without a cluster")
        ]
  end

  @spec reads(atom(), node(), Options.t()) :: [Report.row()]
  def reads(cache, other, options) do
    :ok = :roost.put_many(cache, Map.new(1..1000, &{&1, @value}))
    own = :roost.fold(cache, fn {key, _}, keys -> [key | keys] end, [])
    remote = Enum.take(Enum.to_list(1..1000) -- own, @batch)
    :erpc.call(other, :persistent_term, :put, [:value, @value])
    each = fn keys, read -> fn -> Enum.each(keys, &(@value = read.(&1))) end end
    miss = fn -> {:error, :miss} end

    jobs = [
      {"bare erpc:call",
       each.(remote, fn _ -> :erpc.call(other, :persistent_term, :get, [:value]) end)},
      {"remote get", each.(remote, &:roost.get(cache, &1))},
      {"remote fetch that hits", each.(remote, &elem(:roost.fetch(cache, &1, miss), 1))},
      {"remote get_many of #{@batch}, per key",
       fn -> @batch = map_size(:roost.get_many(cache, remote)) end},
      {"get of the node's own key", each.(Enum.take(own, @batch), &:roost.get(cache, &1))}
    ]

    rounds =
      for _ <- 1..Options.scaled(options, 200),
          do: Map.new(jobs, fn {name, job} -> {name, time(job) / @batch} end)

    for {name, _} <- jobs do
      [
        call: name,
        median_us: Race.median(Enum.map(rounds, & &1[name])),
        times_erpc: Race.median(Enum.map(rounds, &(&1[name] / &1["bare erpc:call"])))
      ]
    end
  end

  defp delete_and_sync(cache) do
    :ok = :roost.delete(cache, :key)
    :ok = :roost.sync(cache)
  end

  # A reader on the other node polls the key. Both nodes read one machine's clock.
  defp until_gone(cache, other) do
    writer = self()

    Node.spawn_link(other, fn ->
      {:ok, _} = :roost.fetch(cache, :key, fn -> {:ok, @value} end)
      send(writer, :loaded)
      send(writer, {:gone, poll(cache)})
    end)

    receive do: (:loaded -> :ok)
    deleted = :os.system_time(:nanosecond)
    :ok = :roost.delete(cache, :key)
    receive do: ({:gone, at} -> (at - deleted) / 1000)
  end

  defp poll(cache) do
    :erlang.yield()
    if :roost.peek(cache, :key) == :error, do: :os.system_time(:nanosecond), else: poll(cache)
  end

  defp time(job) do
    start = System.monotonic_time(:nanosecond)
    job.()
    (System.monotonic_time(:nanosecond) - start) / 1000
  end
end
