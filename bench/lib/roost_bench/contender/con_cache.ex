defmodule RoostBench.Contender.ConCache do
  @moduledoc false
  use RoostBench.Contender, name: "ConCache"

  @impl true
  def start(_entries) do
    # With a ttl, its expiry process falls behind and takes a scheduler from the other contenders.
    # Its reads check no deadline either way.
    {:ok, _} = ConCache.start_link(name: __MODULE__, ttl_check_interval: false)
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
