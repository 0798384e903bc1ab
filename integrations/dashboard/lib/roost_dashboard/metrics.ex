defmodule RoostDashboard.Metrics do
  @moduledoc """
  `Telemetry.Metrics` definitions for Roost, for LiveDashboard or any other reporter.

      def metrics, do: RoostDashboard.Metrics.all() ++ my_metrics()

  Each is tagged with `:cache`, and none with a key. Caches without a name share the tag `:unnamed`.
  """
  import Telemetry.Metrics

  @sums [
    hits: "Reads that found their key",
    misses: "Reads that did not find their key",
    evictions: "Entries that left for room",
    expirations: "Entries that left for age",
    loads: "Keys loaded",
    load_failures: "Keys whose loader failed",
    load_time_us: "Microseconds spent loading",
    shared_loads: "Times a caller waited for another's load",
    abandoned_loads: "Loads whose process died or was cut off",
    skipped_reloads: "Reloads not started because too many were running",
    warm_failures: "Runs of a warmer that failed or timed out",
    too_large: "Writes and loads refused for their size",
    dropped_notices: "Notices that the listener had no room for",
    zero_copy_hits: "Hits served without a copy",
    left_out: "Entries from another VM that no longer meant the same",
    lost_entries: "Entries lost on their way between nodes",
    cluster_gaps: "Times that invalidations may have been lost"
  ]

  @last_values [
    entries: "Entries held",
    max_entries: "The bound on entries, if there is one",
    bytes: "Bytes held",
    max_bytes: "The bound on bytes, if there is one",
    zero_copy_bytes: "Bytes held to serve hits without a copy",
    recent_hit_ratio: "The hit ratio over about the last minute"
  ]

  @doc "`activity/0`, `stats/0` and `loads/1` together."
  @spec all(keyword()) :: [Telemetry.Metrics.t()]
  def all(options \\ []), do: activity() ++ stats() ++ loads(options)

  @doc "A sum for each counter, from `[:roost, :activity]`."
  @spec activity() :: [Telemetry.Metrics.t()]
  def activity do
    for {name, text} <- @sums do
      sum([:roost, :activity, name], tags: [:cache], description: text)
    end
  end

  @doc "The last size, bounds and hit ratio, from `[:roost, :stats]`."
  @spec stats() :: [Telemetry.Metrics.t()]
  def stats do
    for {name, text} <- @last_values do
      last_value([:roost, :stats, name], tags: [:cache], description: text)
    end
  end

  @doc """
  The milliseconds that loads take, from the span `[:roost, :load]`. Reporting them adds the cost
  of a span to each load.

  They are summaries. With the option `:buckets`, a list of milliseconds, they are
  distributions, as Prometheus reporters need.
  """
  @spec loads(keyword()) :: [Telemetry.Metrics.t()]
  def loads(options \\ []) do
    buckets = Keyword.validate!(options, [:buckets])[:buckets]

    for {event, tag, text} <- [
          {:stop, :result, "Time of loads that returned"},
          {:exception, :kind, "Time of loads that raised, threw or exited"}
        ] do
      name = [:roost, :load, event, :duration]
      common = [tags: [:cache, tag], tag_values: &__MODULE__.tag_values/1]
      common = common ++ [unit: {:native, :millisecond}, description: text]

      if buckets,
        do: distribution(name, [reporter_options: [buckets: buckets]] ++ common),
        else: summary(name, common)
    end
  end

  # A handle is no text, and one series for each would grow without bound.
  @doc false
  @spec tag_values(map()) :: map()
  def tag_values(%{cache: name} = metadata) when is_atom(name), do: metadata
  def tag_values(metadata), do: Map.put(metadata, :cache, :unnamed)
end
