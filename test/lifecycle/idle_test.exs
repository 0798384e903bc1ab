defmodule Roost.IdleTest do
  # These tests sweep, and count the work of processes that all caches share.
  use Roost.Case, async: false

  defp await_rest(name) do
    eventually(fn -> name not in :roost_nif.sweep() end)
    name
  end

  defp resting(name, options \\ []) do
    start_supervised!({Roost, [name: name] ++ options}, restart: :temporary)
    await_rest(fill(name, [:key]))
  end

  defp reductions(process, fun) do
    {:reductions, before} = Process.info(Process.whereis(process), :reductions)
    fun.()
    {:reductions, later} = Process.info(Process.whereis(process), :reductions)
    later - before
  end

  test "idle caches give the janitor and the publisher no work" do
    in_new_vm(fn ->
      for index <- 1..2_000 do
        {:ok, _} = Roost.start_cache(:"idle #{index}", zero_copy: true, ttl: :timer.hours(1))
        fill(:"idle #{index}", [:key])
      end

      sweep = fn -> send(:roost_janitor, :sweep) && :sys.get_state(:roost_janitor, :infinity) end
      tick = fn -> :roost_zero_copy.advance_clock(0) end
      for _ <- 1..3, do: {sweep.(), tick.()}
      assert reductions(:roost_janitor, sweep) < 2_000
      assert reductions(:roost_zero_copy, tick) < 2_000
    end)
  end

  test "asking for its stats leaves a cache at rest" do
    cache = resting(:watched_at_rest)
    assert {Roost.size(cache), Roost.stats(cache).entries} == {1, 1}
    refute cache in :roost_nif.sweep()
  end

  test "an entry expires on time, whether it was stored before the rest or ends it" do
    resting(:stored_before, ttl: 1_500, notify: self())
    Roost.put(resting(:stored_after, notify: self()), :brief, 1, ttl: 1)
    assert_receive {:roost, :stored_before, [{:expired, :key, :key}]}, 20_000
    assert_receive {:roost, :stored_after, [{:expired, :brief, 1}]}, 20_000
  end

  test "a cache does not rest while a load runs" do
    cache = resting(:loading)
    loader = start_load(cache, :slow)
    for _ <- 1..5, do: :roost_nif.sweep()
    kill(loader)
    eventually(fn -> Roost.stats(cache).abandoned_loads == 1 end, 5_000)
  end

  test "a resting cache ends with its killed owner, even under a new janitor" do
    in_new_vm(fn ->
      :logger.set_primary_config(:level, :none)
      {:ok, owner} = Roost.start_link(name: :orphan)
      Process.unlink(owner)
      await_rest(:orphan)
      Process.exit(Process.whereis(:roost_janitor), :kill)
      Process.exit(owner, :kill)
      eventually(fn -> Roost.caches() == [] end, 5_000)
    end)
  end

  test "a resting cache publishes what becomes hot" do
    cache = resting(:hot_later, zero_copy: true)
    Roost.put(cache, :rows, Enum.map(1..100, &{&1, "row"}))
    await_rest(cache)
    :roost_zero_copy.advance_clock(0)
    eventually(fn -> :erts_debug.same(Roost.get(cache, :rows), Roost.get(cache, :rows)) end)
    stop_supervised!(cache)
    :roost_zero_copy.advance_clock(0)
  end
end
