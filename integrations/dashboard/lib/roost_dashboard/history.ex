defmodule RoostDashboard.History do
  @moduledoc false
  # Turns successive readings of one cache's counters into rates per second, newest first.

  @length 60
  @counters [:hits, :misses, :loads, :evictions]

  defstruct last: nil, points: []

  @type point :: %{from: number(), at: number(), loads: float(), evictions: float()}
  @type t :: %__MODULE__{last: {number(), map()} | nil, points: [point()]}

  @doc "Adds the stats read at `now`, in milliseconds."
  @spec add(t(), map(), number()) :: t()
  def add(%__MODULE__{last: nil}, stats, now), do: %__MODULE__{last: {now, stats}}
  def add(%__MODULE__{last: {then, _}} = history, _stats, now) when now <= then, do: history

  def add(%__MODULE__{last: {then, earlier}, points: points}, stats, now) do
    # A counter that fell belongs to a new cache of the same name.
    if Enum.any?(@counters, &(stats[&1] < earlier[&1])) do
      %__MODULE__{last: {now, stats}}
    else
      rate = &((stats[&1] - earlier[&1]) * 1000 / (now - then))
      point = %{from: then, at: now, loads: rate.(:loads), evictions: rate.(:evictions)}
      %__MODULE__{last: {now, stats}, points: Enum.take([point | points], @length)}
    end
  end
end
