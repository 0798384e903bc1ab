defmodule RoostBench.Topic.ZeroCopySoak do
  @moduledoc false
  # Ten minutes of writes, expiry and a moving hot set, beside many processes. It checks every value
  # read, and counts the persistent terms that vanish, since each of those is a global scan.
  @behaviour RoostBench

  alias RoostBench.{Options, Report, Shape}

  @window 5_000

  @impl true
  def run(options) do
    idle = for _ <- 1..Options.scaled(options, 100_000), do: spawn(Process, :sleep, [:infinity])
    cache = Roost.new(max_bytes: 128 * 1024 * 1024, ttl: 120_000, zero_copy: true)
    {minute, started} = {Options.scaled(options, 60_000), now()}

    {rows, _} =
      Enum.map_reduce(1..10, {%{}, []}, fn count, {versions, batches} ->
        state = %{versions: versions, batches: batches, reads: 0, wrong: 0, scans: 0}
        state = traffic(cache, state, started, started + count * minute)
        %{zero_copy_hits: hits, zero_copy_bytes: bytes} = Roost.stats(cache)
        :erlang.garbage_collect()

        {[
           minute: count,
           reads: state.reads,
           wrong: state.wrong,
           scans: state.scans,
           zero_copy_hits: hits,
           published_mib: bytes / 1_048_576,
           memory_mib: :erlang.memory(:total) / 1_048_576
         ],
         {Map.filter(state.versions, fn {id, _} -> id >= first_id(started) end), state.batches}}
      end)

    Enum.each(idle, &Process.exit(&1, :kill))
    Report.table(options, "zero_copy_soak", "zero_copy under a moving load, by minute", rows)
  end

  defp traffic(cache, state, started, until) do
    first = first_id(started)

    state =
      Enum.reduce(1..500, state, fn _, state ->
        call(cache, first + trunc(:math.pow(@window, :rand.uniform())), state)
      end)

    batches = for {key, {:roost_zero_copy, _}} <- :persistent_term.get(), do: key
    state = %{state | batches: batches, scans: state.scans + length(state.batches -- batches)}
    Process.sleep(20)
    if now() < until, do: traffic(cache, state, started, until), else: state
  end

  defp call(cache, id, %{versions: versions} = state) do
    version = Map.get(versions, id, 0)

    if :rand.uniform(100) == 1 do
      Roost.put(cache, id, value(id, version + 1))
      %{state | versions: Map.put(versions, id, version + 1)}
    else
      expected = value(id, version)
      is_right = Roost.fetch(cache, id, fn -> {:ok, expected} end) === {:ok, expected}
      %{state | reads: state.reads + 1, wrong: state.wrong + if(is_right, do: 0, else: 1)}
    end
  end

  defp value(id, version), do: {version, Shape.value(:json, id)}

  defp first_id(started), do: div(now() - started, 5_000) * 200

  defp now, do: System.monotonic_time(:millisecond)
end
