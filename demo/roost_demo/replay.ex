defmodule RoostDemo.Replay do
  @moduledoc false

  @typedoc "Some keys, and the share of the input read so far where its length is known."
  @type batch :: {[term()], float() | nil}

  @value String.duplicate("v", 100)

  @doc """
  Fetches every key through a new cache, and through one with the policy `lru`. Calls `on_progress`
  every `interval_ms`.
  """
  @spec run(Enumerable.t(), pos_integer(), (map(), float() | nil -> any()), non_neg_integer()) ::
          map()
  def run(batches, size, on_progress, interval_ms \\ 1000) do
    cache = Roost.new(max_entries: size)
    lru = Roost.new(max_entries: size, policy: :lru)

    # Only the calls are timed: reading the trace is not the cache's work.
    {nanoseconds, _} =
      Enum.reduce(batches, {0, now(:millisecond)}, fn {keys, done}, {spent, reported_at} ->
        start = now(:nanosecond)
        fetch_all(cache, keys)
        spent = spent + now(:nanosecond) - start
        fetch_all(lru, keys)

        if now(:millisecond) - reported_at >= interval_ms do
          on_progress.(summary(cache, spent), done)
          {spent, now(:millisecond)}
        else
          {spent, reported_at}
        end
      end)

    Map.put(summary(cache, nanoseconds), :lru_hit_ratio, Roost.stats(lru).hit_ratio)
  end

  defp fetch_all(cache, keys),
    do: Enum.each(keys, fn key -> {:ok, _} = Roost.fetch(cache, key, &load/0) end)

  defp load, do: {:ok, @value}

  defp summary(cache, nanoseconds) do
    stats = Roost.stats(cache)
    requests = stats.hits + stats.misses

    Map.merge(stats, %{
      requests: requests,
      calls_per_second: div(requests * 1_000_000_000, max(nanoseconds, 1))
    })
  end

  defp now(unit), do: System.monotonic_time(unit)
end
