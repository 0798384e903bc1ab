defmodule RoostBench.Contender.Kiss do
  @moduledoc false
  use RoostBench.Contender, name: "kiss_cache"

  @impl true
  def start(_entries), do: :kiss_cache.start_cache(__MODULE__)

  @impl true
  def stop, do: :ets.delete(__MODULE__)

  @impl true
  def get(key), do: :kiss_cache.get(__MODULE__, key)

  @impl true
  def put(key, value), do: :kiss_cache.put(__MODULE__, key, value, @ttl, false)

  @impl true
  def delete(key), do: :kiss_cache.delete(__MODULE__, key)
end
