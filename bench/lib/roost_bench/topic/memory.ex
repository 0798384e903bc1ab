defmodule RoostBench.Topic.Memory do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Report, Shape, Vm}

  @empty_caches 1000

  @impl true
  def run(options) do
    entries = Options.scaled(options, 1_000_000)

    rows =
      for shape <- options.shapes do
        [{_, roost} | ets] =
          sizes =
          for c <- Contender.core(),
              do: {c.name(), Vm.fresh(__MODULE__, :per_entry, [c, shape, entries])}

        smaller_ets = ets |> Enum.map(&elem(&1, 1)) |> Enum.min()
        [shape: shape, entries: entries, "Roost / ETS": roost / max(smaller_ets, 1)] ++ sizes
      end

    Report.table(options, "memory", "Resident bytes per entry, each in a fresh VM", rows)

    empty = Vm.fresh(__MODULE__, :per_empty_cache, [])
    Report.table(options, "memory_empty", "Bytes per empty cache", [empty])
  end

  @doc "Fills the cache and leaves it running."
  @spec per_entry(module(), Shape.t(), pos_integer()) :: float()
  def per_entry(contender, shape, entries) do
    # A first small fill loads the code, which would otherwise count.
    Contender.filled([contender], shape, 100, fn -> :ok end)
    Vm.growth(fn -> Contender.fill(contender, shape, entries) end) / entries
  end

  @spec per_empty_cache() :: Report.row()
  def per_empty_cache do
    Roost.new()
    {resident, allocated} = {Vm.resident(), :erlang.memory(:total)}
    caches = for _ <- 1..@empty_caches, do: Roost.new(ttl: Contender.ttl())
    {resident, allocated} = {Vm.resident() - resident, :erlang.memory(:total) - allocated}

    [
      caches: length(caches),
      resident: div(resident, @empty_caches),
      allocated: div(allocated, @empty_caches)
    ]
  end
end
