defmodule Roost.Nebulex.Server do
  @moduledoc false
  # Holds a cache's transaction locks, and cleans up when the cache stops. No read or write passes
  # through it.

  use GenServer

  @spec start_link(map) :: GenServer.on_start()
  def start_link(meta), do: GenServer.start_link(__MODULE__, meta)

  @spec under(pid) :: pid
  def under(supervisor) do
    {_id, pid, _type, _modules} =
      List.keyfind(Supervisor.which_children(supervisor), __MODULE__, 0)

    pid
  end

  @doc "Takes all of the keys or none, until `unlock/2` or the caller's end."
  @spec lock(pid, keyword, non_neg_integer) :: {:ok, reference} | :busy
  def lock(server, opts, attempt \\ 0) do
    ids = if opts[:keys] == [], do: [:no_keys], else: Enum.map(opts[:keys], &{:key, &1})

    with :busy <- GenServer.call(server, {:lock, ids}, :infinity) do
      if attempt == opts[:retries] do
        :busy
      else
        interval = opts[:retry_interval]
        Process.sleep(if is_function(interval), do: interval.(attempt), else: interval)
        lock(server, opts, attempt + 1)
      end
    end
  end

  @spec unlock(pid, reference) :: :ok
  def unlock(server, lock), do: GenServer.cast(server, {:unlock, lock})

  @impl true
  def init(meta) do
    Process.flag(:trap_exit, true)
    {:ok, %{meta: meta, locks: %{}, taken: MapSet.new()}}
  end

  @impl true
  def handle_call({:lock, ids}, {pid, _tag}, state) do
    if Enum.any?(ids, &(&1 in state.taken)) do
      {:reply, :busy, state}
    else
      lock = Process.monitor(pid)

      state = %{
        state
        | locks: Map.put(state.locks, lock, ids),
          taken: Enum.into(ids, state.taken)
      }

      {:reply, {:ok, lock}, state}
    end
  end

  @impl true
  def handle_cast({:unlock, lock}, state) do
    Process.demonitor(lock, [:flush])
    {:noreply, release(state, lock)}
  end

  @impl true
  def handle_info({:DOWN, lock, :process, _pid, _reason}, state),
    do: {:noreply, release(state, lock)}

  def handle_info(_other, state), do: {:noreply, state}

  @impl true
  def terminate(_reason, %{meta: meta}) do
    if meta.stats_counter, do: Nebulex.Telemetry.detach(meta.stats_counter)
    if is_reference(meta.roost), do: Roost.stop_cache(meta.roost)
  end

  defp release(state, lock) do
    {ids, locks} = Map.pop(state.locks, lock, [])
    %{state | locks: locks, taken: Enum.reduce(ids, state.taken, &MapSet.delete(&2, &1))}
  end
end
