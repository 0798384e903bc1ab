defmodule RoostBench.Contender.Cachex do
  @moduledoc false
  use RoostBench.Contender, name: "Cachex"

  @impl true
  def start(_entries) do
    # The record that Cachex.Spec.expiration/1 makes: default ttl, sweep interval, lazy check.
    {:ok, _} = Cachex.start_link(__MODULE__, expiration: {:expiration, @ttl, @ttl, true})
  end

  @impl true
  def stop, do: Supervisor.stop(__MODULE__)

  @impl true
  def get(key), do: Cachex.get(__MODULE__, key)

  @impl true
  def put(key, value), do: Cachex.put(__MODULE__, key, value)

  @impl true
  def delete(key), do: Cachex.del(__MODULE__, key)
end
