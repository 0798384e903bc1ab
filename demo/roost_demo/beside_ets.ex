defmodule RoostDemo.BesideEts do
  @moduledoc false
  # Roost and an ETS table with a deadline check, on the same rows. They take turns, since a
  # machine's speed drifts.

  alias RoostDemo.User

  @ttl :timer.hours(1)
  @batch 2_000
  @rounds 21

  # Roost learns what the rows have in common within a second of the first writes.
  @learning_ms 3_000

  @type figures :: %{roost: number(), ets: number()}

  @doc "Nanoseconds for a read and for a write, and bytes for a row."
  @spec run(pos_integer()) :: %{get: figures(), put: figures(), bytes: figures()}
  def run(rows) do
    stores = [roost: Roost.new(ttl: @ttl), ets: :ets.new(__MODULE__, [:public])]
    for id <- 1..rows, user = User.new(id), store <- stores, do: put(store, user)
    await_templates(stores[:roost], rows, System.monotonic_time(:millisecond) + @learning_ms)

    ids = fn -> for _ <- 1..@batch, do: trunc(:math.pow(rows, :rand.uniform())) end
    users = fn -> Enum.map(ids.(), &User.new/1) end

    result = %{
      get: race(stores, ids, &get/2),
      put: race(stores, users, &put/2),
      bytes: Map.new(stores, fn {name, _} = store -> {name, div(bytes(store), rows)} end)
    }

    :ets.delete(stores[:ets])
    result
  end

  defp await_templates(cache, rows, deadline) do
    if Roost.stats(cache).templated < rows and System.monotonic_time(:millisecond) < deadline do
      Process.sleep(20)
      await_templates(cache, rows, deadline)
    end
  end

  defp race(stores, draw, call) do
    samples =
      for _ <- 1..@rounds, batch = draw.(), {name, _} = store <- stores do
        :erlang.garbage_collect()
        {microseconds, :ok} = :timer.tc(fn -> Enum.each(batch, &call.(store, &1)) end)
        {name, max(div(microseconds * 1000, @batch), 1)}
      end

    Map.new(stores, fn {name, _} -> {name, median(Keyword.get_values(samples, name))} end)
  end

  defp median(numbers), do: numbers |> Enum.sort() |> Enum.at(div(length(numbers), 2))

  defp get({:roost, cache}, id), do: %User{} = Roost.get(cache, id)

  defp get({:ets, table}, id) do
    [{_id, deadline, user}] = :ets.lookup(table, id)
    if deadline > :os.system_time(:millisecond), do: user
  end

  defp put({:roost, cache}, user), do: :ok = Roost.put(cache, user.id, user)

  defp put({:ets, table}, user),
    do: :ets.insert(table, {user.id, :os.system_time(:millisecond) + @ttl, user})

  defp bytes({:roost, cache}), do: Roost.stats(cache).bytes
  defp bytes({:ets, table}), do: :ets.info(table, :memory) * :erlang.system_info(:wordsize)
end
