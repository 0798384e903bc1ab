defmodule RoostBench.Contender.ZeroCopy do
  @moduledoc false
  use RoostBench.Contender, name: "Roost, zero_copy"

  @impl true
  def start(entries),
    do: {:ok, _} = Roost.start_cache(__MODULE__, max_entries: entries, ttl: @ttl, zero_copy: true)

  @impl true
  def stop, do: Roost.stop_cache(__MODULE__)

  @impl true
  def get(key), do: Roost.get(__MODULE__, key)

  @impl true
  def put(key, value), do: Roost.put(__MODULE__, key, value)

  @impl true
  def delete(key), do: Roost.delete(__MODULE__, key)
end
