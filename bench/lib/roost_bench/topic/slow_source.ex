defmodule RoostBench.Topic.SlowSource do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Report}

  @timeout 100

  @impl true
  def run(options) do
    rows = for detach <- [false, true], do: [detach: to_string(detach)] ++ slow_load(detach)
    title = "A load of #{3 * @timeout} ms, a timeout of #{@timeout} ms, 1,000 callers a second"
    Report.table(options, "slow_source", title, rows)

    rows = for keys <- [1_000, 10_000, 100_000], do: nested(Options.scaled(options, keys))
    Report.table(options, "nested_fetch", "A batch loader that fetches once for each key", rows)
  end

  defp slow_load(detach) do
    {cache, loads} = {Roost.new(), :atomics.new(1, [])}

    loader = fn ->
      :atomics.add(loads, 1, 1)
      {Process.sleep(3 * @timeout), :value}
    end

    fetch = fn -> Roost.fetch(cache, :key, loader, timeout: @timeout, detach: detach) end
    millis = call_until_stored(cache, fetch, System.monotonic_time(:millisecond), 0)
    [stored_after_ms: millis, loads: :atomics.get(loads, 1)]
  end

  defp call_until_stored(cache, fetch, started, callers) do
    elapsed = System.monotonic_time(:millisecond) - started

    if Roost.peek(cache, :key) == :error and elapsed < 30 * @timeout do
      for _ <- callers..elapsed//1, do: spawn(fetch)
      Process.sleep(1)
      call_until_stored(cache, fetch, started, elapsed + 1)
    else
      elapsed
    end
  end

  defp nested(count) do
    cache = Roost.new()
    inner = fn key -> {key, Roost.fetch(cache, {:inner, key}, &{:ok, &1})} end
    batch = fn -> Roost.fetch_many(cache, Enum.to_list(1..count), &{:ok, Map.new(&1, inner)}) end
    {micros, {:ok, _}} = :timer.tc(batch)
    [keys: count, ms: micros / 1000, us_per_key: micros / count]
  end
end
