defmodule RoostBench.Watch do
  @moduledoc false
  # Two views of a stall. `long_schedule` sees a process that runs too long, but not a destructor,
  # which runs between processes; a ticker that shares the only scheduler sees both.

  @threshold_ms 1

  @spec call(String.t(), (() -> any())) :: RoostBench.Report.row()
  def call(name, fun) do
    await_level_memory()
    online = :erlang.system_flag(:schedulers_online, 1)
    ticker = Task.async(fn -> tick(now(), 0, []) end)
    :erlang.system_monitor(ticker.pid, long_schedule: @threshold_ms)

    {microseconds, _} = :timer.tc(fun)
    await_level_memory()

    :erlang.system_monitor(:undefined)
    send(ticker.pid, :stop)
    {longest_gap, long_schedules} = Task.await(ticker, :infinity)
    :erlang.system_flag(:schedulers_online, online)

    [
      call: name,
      total_ms: microseconds / 1000,
      long_schedules: length(long_schedules),
      longest_schedule_ms: Enum.max([0 | long_schedules]),
      longest_gap_ms: longest_gap / 1000
    ]
  end

  defp tick(last, longest_gap, long_schedules) do
    :erlang.yield()
    now = now()
    longest_gap = max(longest_gap, now - last)

    receive do
      {:monitor, _, :long_schedule, info} ->
        tick(now, longest_gap, [info[:timeout] | long_schedules])

      :stop ->
        {longest_gap, long_schedules}
    after
      0 -> tick(now, longest_gap, long_schedules)
    end
  end

  # A call may leave the freeing to the background, and that has to be watched too.
  defp await_level_memory(previous \\ :erlang.memory(:total)) do
    Process.sleep(50)
    total = :erlang.memory(:total)
    if total < previous - 100_000, do: await_level_memory(total)
  end

  defp now, do: System.monotonic_time(:microsecond)
end
