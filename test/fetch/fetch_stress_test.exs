defmodule Roost.FetchStressTest do
  # Each round plays a random script on three fresh keys, whose versions stand for a database.
  # Rounds are short so that the count of loads that they allow stays tight.
  use Roost.Case, async: false

  @keys 1..3
  @rounds 2_000
  @steps List.flatten([
           List.duplicate(:fetch, 12),
           List.duplicate([:yield, :release, :kill_caller], 3),
           [:fetch_many, :put, :delete, :delete_tag, :clear, :kill_server]
         ])

  test "no hang, stale value or needless load, whatever is written, deleted or killed" do
    # STRESS_SEED tries other scripts.
    :rand.seed(:exsss, String.to_integer(System.get_env("STRESS_SEED", "1")))
    cache = Roost.new()
    play_rounds(cache, 1)

    assert eventually(fn -> leases(cache) == 0 end)
    assert_pool_is_idle()
  end

  # Callers overlap less on a busy machine, which then needs more rounds to share as many loads.
  defp play_rounds(cache, id) do
    assert id <= 10 * @rounds, "the callers share too few loads"
    play_round(cache, id)
    if id < @rounds or Roost.stats(cache).shared_loads <= @rounds, do: play_rounds(cache, id + 1)
  end

  defp play_round(cache, id) do
    round = %{
      cache: cache,
      id: id,
      versions: :atomics.new(3, []),
      loads: :ets.new(:loads, [:public, :duplicate_bag]),
      callers: [],
      killed: [],
      writes: []
    }

    round =
      Enum.reduce(1..30, round, fn _, round ->
        step(Enum.random(@steps), Enum.random(@keys), round)
      end)

    Enum.each(round.callers, &send(elem(&1, 0), :release))
    Enum.each(round.callers, &check_caller(&1, round))
    Enum.each(@keys, &check_key(&1, round))
    :ets.delete(round.loads)
  end

  defp step(call, key, round) when call in [:fetch, :fetch_many] do
    keys = if call == :fetch, do: [key], else: Enum.shuffle(@keys)
    floors = Map.new(keys, &{{round.id, &1}, version(round, &1)})
    style = Enum.random([:at_once, :paused, :paused])

    {pid, monitor} =
      spawn_monitor(fn -> exit({:fetched, fetch(call, Map.keys(floors), style, round)}) end)

    %{round | callers: [{pid, monitor, floors} | round.callers]}
  end

  defp step(:yield, _key, round), do: :erlang.yield() && round

  defp step(:kill_server, _key, round) do
    for server <- Enum.take_random(pool_servers(), 1), do: Process.exit(server, :kill)
    round
  end

  defp step(action, _key, %{callers: []} = round) when action in [:release, :kill_caller],
    do: round

  defp step(:release, _key, round) do
    send(elem(Enum.random(round.callers), 0), :release)
    round
  end

  defp step(:kill_caller, _key, round) do
    {pid, _, _} = Enum.random(round.callers)
    Process.exit(pid, :kill)
    %{round | killed: [pid | round.killed]}
  end

  defp step(write, key, %{cache: cache} = round) do
    for changed <- if(write == :clear, do: @keys, else: [key]),
        do: :atomics.add(round.versions, changed, 1)

    case write do
      :put -> Roost.put(cache, {round.id, key}, version(round, key), tags: [{round.id, key}])
      :delete -> Roost.delete(cache, {round.id, key})
      :delete_tag -> Roost.delete_tag(cache, {round.id, key})
      :clear -> Roost.clear(cache)
    end

    %{round | writes: [{write, key} | round.writes]}
  end

  defp version(round, key), do: :atomics.get(round.versions, key)

  defp fetch(:fetch, [key], style, round) do
    loader = fn -> {:ok, load([key], style, round)[key], tags: [key]} end

    with {:ok, value} <- Roost.fetch(round.cache, key, loader, timeout: :infinity),
         do: %{key => value}
  end

  defp fetch(:fetch_many, keys, style, round) do
    loader = &{:ok, load(&1, style, round), tags: &1}

    with {:ok, values} <- Roost.fetch_many(round.cache, keys, loader, timeout: :infinity),
         do: values
  end

  defp load(keys, style, round) do
    :ets.insert(round.loads, for({_, key} <- keys, do: {key, self(), length(keys)}))
    values = for {_, key} = full_key <- keys, into: %{}, do: {full_key, version(round, key)}
    if style == :paused, do: receive(do: (:release -> send(self(), :release)))
    values
  end

  # A caller may get nothing older than what had been invalidated when it was started.
  defp check_caller({pid, monitor, floors}, round) do
    assert_receive {:DOWN, ^monitor, _, _, reason}

    unless reason == :killed and pid in round.killed do
      assert {:fetched, %{} = values} = reason
      for {key, floor} <- floors, do: assert(Map.fetch!(values, key) >= floor)
    end
  end

  # A key is loaded once, and again for each invalidation and each loader killed. A batch's values
  # carry the tags of all its keys, so deleting another key's tag may invalidate this one.
  defp check_key(key, round) do
    assert Roost.peek(round.cache, {round.id, key}) in [:error, {:ok, version(round, key)}]
    loads = :ets.lookup(round.loads, key)
    killed = Enum.count(loads, fn {_, pid, _} -> pid in round.killed end)
    batched = Enum.count(loads, fn {_, _, batch_size} -> batch_size > 1 end)
    other_tags = Enum.count(round.writes, &match?({:delete_tag, other} when other != key, &1))
    assert length(loads) <= 1 + version(round, key) + killed + min(batched, other_tags)
  end
end
