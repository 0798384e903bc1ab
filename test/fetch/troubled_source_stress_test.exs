defmodule Roost.TroubledSourceStressTest do
  # Slow, hung and crashing loaders beside killed callers, reloads, detached loads and deletes.
  # Each key's version stands for its row in a database.
  use Roost.Case, async: false

  @moduletag :capture_log
  @keys [1, 2, 3]
  @steps List.duplicate(:fetch, 8) ++
           [:release, :release, :kill, :advance, :advance, :delete, :delete_tag, :put]

  test "no stale value, no caller left waiting, and nothing leaked" do
    # STRESS_SEED tries other scripts.
    :rand.seed(:exsss, String.to_integer(System.get_env("STRESS_SEED", "1")))
    caches = each_cache(ttl: 200_000)
    Enum.each(caches, &Roost.fetch(&1, :warm, fn -> {:ok, 1} end))
    before = Process.list()

    # The rounds share their versions, since a killed caller's detached load may start in a later
    # one.
    for cache <- caches,
        versions = :atomics.new(3, []),
        _round <- 1..100,
        do: play_round(cache, versions)

    for cache <- caches do
      eventually(fn -> leases(cache) == 0 end)

      assert %{shared_loads: shared, abandoned_loads: abandoned, load_failures: failed} =
               Roost.stats(cache)

      assert shared > 0 and abandoned > 0 and failed > 0
    end

    assert_pool_is_idle()
    eventually(fn -> Process.list() -- before == [] and :ets.tab2list(:roost_reloads) == [] end)
  end

  defp play_round(cache, versions) do
    Roost.clear(cache)

    round = %{
      cache: cache,
      versions: versions,
      over: :atomics.new(1, []),
      test: self()
    }

    callers =
      Enum.flat_map_reduce(1..40, [], fn _, callers ->
        :erlang.yield()
        started = step(Enum.random(@steps), Enum.random(@keys), callers, round)
        {started, started ++ callers}
      end)
      |> elem(0)

    :atomics.put(round.over, 1, 1)
    Enum.each(callers, &check_caller/1)

    eventually(fn ->
      release_all() &&
        Process.info(Process.whereis(:roost_refresher), :links) |> elem(1) |> length() == 1
    end)

    for key <- @keys,
        do: assert(Roost.peek(cache, key) in [:error, {:ok, :atomics.get(round.versions, key)}])
  end

  defp step(:fetch, key, _callers, round) do
    {call, floor} = {Enum.random([:fetch, :fetch_many]), :atomics.get(round.versions, key)}
    style = Enum.random([:quick, :slow, :slow, :crash])

    options = [
      tags: [key],
      timeout: 60_000,
      detach: Enum.random([true, false]),
      refresh_after: Enum.random([:infinity, 10, 0.1])
    ]

    fetch = fn ->
      capture(fn -> fetch_by(call, round.cache, key, &load(&1, style, round), options) end)
    end

    [{spawn_monitor(fn -> exit({:fetched, fetch.()}) end), floor}]
  end

  defp step(action, key, callers, %{cache: cache} = round) do
    case action do
      :release -> receive do: ({:paused, pid} -> send(pid, :release)), after: (0 -> :ok)
      :kill -> for {{pid, _}, _} <- Enum.take_random(callers, 1), do: Process.exit(pid, :kill)
      :advance -> advance(cache, Enum.random([20, 60_000]))
      :put -> Roost.put(cache, key, :atomics.add_get(round.versions, key, 1), tags: [key])
      delete -> :atomics.add(round.versions, key, 1) && apply(Roost, delete, [cache, key])
    end

    []
  end

  # A slow load that is not released hangs until the round is over.
  defp load(key, style, round) do
    version = :atomics.get(round.versions, key)

    if style != :quick and :atomics.get(round.over, 1) == 0 do
      send(round.test, {:paused, self()})
      receive do: (:release -> :ok)
    end

    if style == :crash, do: throw(:crash), else: version
  end

  defp release_all do
    receive do
      {:paused, pid} ->
        send(pid, :release)
        release_all()
    after
      0 -> true
    end
  end

  defp check_caller({{_pid, monitor}, floor} = caller) do
    receive do
      {:paused, pid} ->
        send(pid, :release)
        check_caller(caller)

      {:DOWN, ^monitor, _, _, {:fetched, {:ok, version}}} ->
        assert version >= floor

      {:DOWN, ^monitor, _, _, reason} ->
        assert reason == :killed or match?({:fetched, {:caught, :throw, :crash, _}}, reason)
    after
      30_000 -> flunk("a caller was left waiting")
    end
  end
end
