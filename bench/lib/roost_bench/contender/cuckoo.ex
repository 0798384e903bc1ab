defmodule RoostBench.Contender.Cuckoo do
  @moduledoc false
  use RoostBench.Contender, name: "cuckoo_cache"

  @impl true
  def start(entries) do
    # Spare room, because a full bucket evicts; and a hash, because the default needs a NIF.
    :cuckoo_cache.new(4 * entries, name: __MODULE__, ttl: @ttl, hash_function: &hash/1)
  end

  defp hash(key) do
    fingerprint = :erlang.phash2(key, 0x1_0000_0000)
    rem(fingerprint, 0x400_0000) * 0x1_0000_0000 + fingerprint
  end

  @impl true
  def stop,
    do:
      __MODULE__
      |> :cuckoo_cache.whereis()
      |> Tuple.to_list()
      |> Enum.find(&is_reference/1)
      |> :ets.delete()

  @impl true
  def get(key), do: :cuckoo_cache.get(__MODULE__, key)

  @impl true
  def put(key, value), do: :cuckoo_cache.put(__MODULE__, key, value)

  @impl true
  def delete(key), do: :cuckoo_cache.delete(__MODULE__, key)
end
