defmodule Roost.SupervisionTest do
  # These kill or inspect processes that all caches share.
  use Roost.Case, async: false

  @moduletag :capture_log

  # Together with the kills of other tests, these could use up the supervisor's restarts.
  setup_all do
    restart_application()
    on_exit(&restart_application/0)
  end

  defp restart_application do
    ExUnit.CaptureLog.capture_log(fn -> :ok = Application.stop(:roost) end)
    :ok = Application.start(:roost)
  end

  defp restart(pids) do
    count = length(internal_processes())
    Enum.each(pids, &kill/1)

    eventually(fn ->
      Enum.count(internal_processes(), &(is_pid(&1) and &1 not in pids)) == count
    end)
  end

  defp parked(count), do: eventually(fn -> waiting() == count end)

  test "each internal process can be killed in the middle of loads on two supervised caches" do
    names = [:first_supervised, :second_supervised]
    for name <- names, do: start_supervised!({Roost, name: name})

    for victim <- internal_processes() do
      loads =
        for name <- names, key <- Enum.map(1..4, &{victim, &1}) do
          {name, key, start_load(name, key), start_waiters(name, key, 3)}
        end

      restart([victim])

      for {name, key, loader, waiters} <- loads do
        resume(loader, {:ok, key})
        assert shared_outcome([loader | waiters]) == {:ok, key}
        assert Roost.get(name, key) == key
      end
    end

    assert Enum.map(names, &leases/1) == [0, 0]
  end

  test "after the pool is killed, waiters still share a failure and still inherit" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    waiters = start_waiters(cache, :key, 10)
    joining(cache, 10, fn -> restart(pool_servers()) end)
    kill(loader)
    assert_receive {:loading, heir, :key}
    parked(9)
    resume(heir, {:error, :down})
    assert shared_outcome(waiters) == {:error, :down}
  end

  test "a reload that dies with the refresher is started again" do
    cache = fill(frozen_cache(), [:key])
    advance(cache, 51)
    Roost.fetch(cache, :key, paused_loader(), refresh_after: 50)
    assert_receive {:loading, _, :key}
    restart([Process.whereis(:roost_refresher)])

    assert eventually(fn ->
             Roost.fetch(cache, :key, fn -> {:ok, 2} end, refresh_after: 50) == {:ok, 2}
           end)
  end

  test "notices that a killed janitor had not delivered still arrive" do
    janitor = Process.whereis(:roost_janitor)
    :sys.suspend(janitor)
    cache = fill(Roost.new(notify: self()), [:a, :a])
    restart([janitor])
    assert_receive {:roost, ^cache, [{:replaced, :a, :a}]}
  end

  test "thousands that time out or die on a stuck load leave nothing behind" do
    cache = frozen_cache()
    start_load(cache, :key, timeout: 15_000)
    doomed = start_waiters(cache, :key, 500)
    timed_out = for _ <- 1..5_000, do: start_fetch(cache, :key, timeout: 20)
    assert shared_outcome(timed_out) == {:error, :timeout}
    Enum.each(doomed, &Process.exit(&1, :kill))

    assert_pool_is_idle()
    advance(cache, 15_000)
    assert Roost.fetch(cache, :key, fn -> {:ok, 1} end) == {:ok, 1}
    assert leases(cache) == 0
  end

  test "no fetch leaves a message, link, monitor or dictionary entry in its caller" do
    cache = fill(frozen_cache(), [:old])
    advance(cache, 51)
    own = fn -> {:ok, :own} end
    wait = &Roost.fetch(cache, &1, own, timeout: :infinity)

    assert_no_trace(fn -> Roost.fetch(cache, :alone, own) end)
    assert_no_trace(fn -> Roost.fetch(cache, :crash, &throw/1) end)
    assert_no_trace(fn -> Roost.fetch(cache, :cycle, wait) end)
    assert_no_trace(fn -> Roost.fetch(cache, :old, own, refresh_after: 50) end)
    assert_no_trace(fn -> Roost.fetch_many(cache, [1, 2], fn _ -> {:ok, %{1 => 1}} end) end)

    for end_it <- [
          &resume(&1, {:ok, 1}),
          &resume(&1, fn -> exit(:crash) end),
          &kill/1,
          &(restart(pool_servers()) && resume(&1, {:ok, 1}))
        ],
        fetch <- [wait, &Roost.fetch(cache, {:outer, &1}, fn -> wait.(&1) end)] do
      key = make_ref()
      loader = start_load(cache, key)
      assert_no_trace(fn -> fetch.(key) end, fn -> parked(1) && end_it.(loader) end)
    end

    loader = start_load(cache, :slow)
    assert_no_trace(fn -> Roost.fetch(cache, :slow, own, timeout: 1) end)
    assert_no_trace(fn -> wait.(:slow) end, fn -> parked(1) && Roost.stop_cache(cache) end)
    kill(loader)
  end

  defp assert_no_trace(call, meanwhile \\ fn -> :ok end) do
    test = self()

    caller =
      spawn(fn ->
        Process.flag(:trap_exit, true)
        capture(call)
        send(test, {:returned, self()})
        receive do: (:stop -> :ok)
      end)

    meanwhile.()
    assert_receive {:returned, ^caller}
    assert_pool_is_idle()
    traces = [:messages, :links, :monitors, :dictionary]
    assert Process.info(caller, traces) == Enum.map(traces, &{&1, []})
    send(caller, :stop)
  end

  def hang(_cache, test) do
    send(test, {:warming, self()})
    Process.sleep(:infinity)
  end

  @tag :capture_log
  test "a start that awaits a warmer ends with its parent" do
    warm = [{{__MODULE__, :hang, [self()]}, await: true}]
    parent = spawn(fn -> Roost.start_link(name: :orphaned_start, warm: warm) end)
    assert_receive {:warming, warmer}
    monitor = Process.monitor(warmer)
    kill(parent)
    assert_receive {:DOWN, ^monitor, _, _, _}
    eventually(fn -> Roost.whereis(:orphaned_start) == nil end)
  end
end
