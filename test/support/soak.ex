defmodule Roost.Soak do
  @moduledoc false
  # Mixed calls on a cache of each policy while callers are killed. It raises on a wrong value, on
  # resident memory that keeps rising, and on anything left behind. It needs a VM to itself.

  import ExUnit.Assertions
  import Roost.Case, only: [eventually: 1, leases: 1]

  alias Roost.Soak.Caller

  @mib 1024 * 1024
  @callers 8
  @samples 20
  @kill_interval 10

  # How far resident memory may rise from the second quarter of the run to the last. A run counted
  # in calls is short, and ends while the VM's allocators are still warming up.
  @allowed_rise %{minutes: 1.1, calls: 1.3}

  @doc "Runs for `{:minutes, n}` or `{:calls, n}`. `on_sample` gets each line of progress."
  def run({unit, _} = length, on_sample \\ fn _line -> :ok end) do
    before = native_bytes()
    %{resident_mib: resident} = report = exercise(length, on_sample)
    [_, early, _, late] = resident |> Enum.chunk_every(div(@samples, 4)) |> Enum.map(&median/1)
    assert late <= early * @allowed_rise[unit], "resident memory rose: #{inspect(resident)} MiB"
    assert report.templated > 0, "no value was stored against a template"
    eventually(fn -> native_bytes() - before < 2 * @mib end)
    report
  end

  @doc "As `run/2`, but with no verdict on memory, for a VM under a memory checker."
  def exercise(length, on_sample),
    do: Task.await(Task.async(fn -> soak(length, on_sample) end), :infinity)

  @doc "The memory that the VM has allocated for anything but processes, code and atoms."
  def native_bytes do
    Enum.each(Process.list(), &:erlang.garbage_collect/1)
    memory = :erlang.memory()
    memory[:system] - memory[:code] - memory[:atom]
  end

  defp soak(length, on_sample) do
    Process.flag(:trap_exit, true)
    deaf_listener = spawn_link(fn -> Process.sleep(:infinity) end)
    {:ok, _} = Roost.start_cache(:soak, max_bytes: 4 * @mib, ttl: 3000)

    caches = [
      :soak,
      Roost.new(max_entries: 1000, admit: :second_miss, favor: :load_time),
      Roost.new(policy: :lru, max_bytes: @mib, idle_ttl: 500, notify: deaf_listener),
      Roost.new(policy: :lfu, max_entries: 500, ttl: 1000),
      Roost.new(policy: {:two_tier, 300, 200})
    ]

    calls = :counters.new(1, [:write_concurrency])
    start = fn -> spawn_link(fn -> Caller.run(caches, calls) end) end
    state = %{callers: for(_ <- 1..@callers, do: start.()), start: start, killed: 0, templated: 0}
    progress = progress(length, calls)

    {resident, state} =
      Enum.map_reduce(1..@samples, state, fn sample, state ->
        state = kill_until(state, fn -> progress.() >= sample / @samples end)
        # The learner also comes unasked, but a short run could end before that.
        if sample == 1, do: :roost_learner.visit(:soak)
        Enum.each(caches, &assert_within_bounds/1)
        mib = resident_mib()
        on_sample.("#{sample}/#{@samples}: #{:counters.get(calls, 1)} calls, #{mib} MiB")
        {mib, %{state | templated: max(state.templated, counts(caches).templated)}}
      end)

    Enum.each([deaf_listener | state.callers], &kill/1)

    eventually(fn ->
      Roost.Case.Callers.waiting() == 0 and Enum.all?(caches, &(leases(&1) == 0))
    end)

    counts = counts(caches)
    Enum.each(caches, &check_snapshot/1)
    Roost.stop_cache(:soak)

    Map.merge(counts, %{
      calls: :counters.get(calls, 1),
      killed: state.killed,
      templated: state.templated,
      resident_mib: resident
    })
  end

  defp progress({:calls, total}, calls), do: fn -> :counters.get(calls, 1) / total end

  defp progress({:minutes, total}, _calls) do
    started = System.monotonic_time(:millisecond)
    fn -> (System.monotonic_time(:millisecond) - started) / (total * 60_000) end
  end

  defp kill_until(%{callers: [oldest | others]} = state, is_done) do
    receive do
      {:EXIT, _caller, reason} -> exit(reason)
    after
      @kill_interval -> kill(oldest)
    end

    state = %{state | callers: others ++ [state.start.()], killed: state.killed + 1}
    if is_done.(), do: state, else: kill_until(state, is_done)
  end

  defp kill(pid) do
    Process.exit(pid, :kill)
    receive do: ({:EXIT, ^pid, reason} -> reason == :killed or exit(reason))
  end

  defp assert_within_bounds(cache) do
    stats = Roost.stats(cache)
    assert stats.entries <= stats.max_entries and stats.bytes <= stats.max_bytes
  end

  defp check_snapshot(cache) do
    {copy, path} = {Roost.new(), Path.join(System.tmp_dir!(), "roost-soak-#{System.pid()}")}
    {:ok, _} = Roost.save(cache, path)
    {:ok, _} = Roost.restore(copy, path)
    File.rm!(path)
    Caller.check_pairs(Roost.stream(copy))
  end

  defp counts(caches) do
    stats = Enum.map(caches, &Roost.stats/1)
    total = fn name -> stats |> Enum.map(& &1[name]) |> Enum.sum() end
    names = [:hits, :loads, :shared_loads, :evictions, :expirations, :templated]
    Map.new(names, &{&1, total.(&1)})
  end

  defp resident_mib do
    text =
      case File.read("/proc/self/status") do
        {:ok, status} -> status |> String.split("VmRSS:") |> List.last()
        {:error, _} -> elem(System.cmd("ps", ["-o", "rss=", "-p", System.pid()]), 0)
      end

    {kib, _} = text |> String.trim_leading() |> Integer.parse()
    Float.round(kib / 1024, 1)
  end

  defp median(samples), do: samples |> Enum.sort() |> Enum.at(div(length(samples), 2))
end
