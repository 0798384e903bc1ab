defmodule RoostBench.Contender.ConCache do
  @moduledoc false
  use RoostBench.Contender, name: "ConCache"

  @impl true
  def start(_entries) do
    options = [name: __MODULE__, global_ttl: @ttl, ttl_check_interval: :timer.minutes(10)]
    {:ok, _} = ConCache.start_link(options)
  end

  @impl true
  def stop, do: GenServer.stop(__MODULE__)

  @impl true
  def get(key), do: ConCache.get(__MODULE__, key)

  @impl true
  def put(key, value), do: ConCache.dirty_put(__MODULE__, key, value)

  @impl true
  def delete(key), do: ConCache.dirty_delete(__MODULE__, key)
end
