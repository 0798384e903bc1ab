# The baselines: a public set of {key, deadline, value}, with a clock check on each read. The
# clock is the operating system's, which costs a third of the VM's monotonic one.
for {module, name, flags} <- [
      {RoostBench.Contender.Ets, "ETS", []},
      {RoostBench.Contender.ConcurrentEts, "ETS concurrent",
       [read_concurrency: true, write_concurrency: true]}
    ] do
  defmodule module do
    @moduledoc false
    @name name
    use RoostBench.Contender, name: @name

    @impl true
    def start(_entries), do: :ets.new(__MODULE__, [:set, :public, :named_table | unquote(flags)])

    @impl true
    def stop, do: :ets.delete(__MODULE__)

    @impl true
    def get(key) do
      case :ets.lookup(__MODULE__, key) do
        [{_, deadline, value}] -> if deadline > :os.system_time(:millisecond), do: value
        [] -> nil
      end
    end

    @impl true
    def put(key, value),
      do: :ets.insert(__MODULE__, {key, :os.system_time(:millisecond) + @ttl, value})

    @impl true
    def delete(key), do: :ets.delete(__MODULE__, key)
  end
end
