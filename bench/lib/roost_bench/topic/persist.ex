defmodule RoostBench.Topic.Persist do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Vm}
  alias RoostBench.RealValue.Row

  @type store :: :roost | :ets
  @type sample :: {milliseconds :: float(), peak_bytes :: integer()}

  @sample_every 20

  @impl true
  def run(options) do
    folder = Path.join(System.tmp_dir!(), "roost-bench-#{System.pid()}")
    File.mkdir_p!(folder)

    try do
      sizes = Enum.map([20_000, 100_000, 1_000_000], &Options.scaled(options, &1))
      rows = Enum.flat_map(sizes, &compare(&1, options.runs, folder))
      Report.table(options, "persist", "Saving and restoring structs", rows)
    after
      File.rm_rf!(folder)
    end
  end

  defp compare(entries, runs, folder) do
    paths = for store <- [:roost, :ets], do: {store, Path.join(folder, "#{store}")}
    saves = for {store, path} <- paths, do: fresh(:saves, [store, path, entries, runs])

    turns =
      for _ <- 1..runs,
          do: for({store, path} <- paths, do: fresh(:restore, [store, path, entries]))

    [row(:save, entries, saves), row(:restore, entries, Enum.zip_with(turns, & &1))]
  end

  defp fresh(function, args), do: Vm.fresh(__MODULE__, function, args, [~c"+MMmcs", ~c"0"])

  defp row(step, entries, [roost, ets]) do
    [
      step: step,
      entries: entries,
      "Roost / ETS": Race.median(times(roost)) / Race.median(times(ets))
    ] ++ figures("Roost", roost) ++ figures("ETS", ets)
  end

  defp figures(name, samples) do
    [
      {"#{name} ms", Race.median(times(samples))},
      {"#{name} ms low", Enum.min(times(samples))},
      {"#{name} ms high", Enum.max(times(samples))},
      {"#{name} peak_mb", Enum.max(Enum.map(samples, &elem(&1, 1))) / 1_000_000}
    ]
  end

  defp times(samples), do: Enum.map(samples, &elem(&1, 0))

  @doc "Fills a store, and saves it `runs` times."
  @spec saves(store(), Path.t(), pos_integer(), pos_integer()) :: [sample()]
  def saves(store, path, entries, runs) do
    save = filled(store, path, entries)

    for _ <- 1..runs do
      File.rm(path)
      measure(save)
    end
  end

  defp filled(:roost, path, entries) do
    cache = Roost.new(max_bytes: :infinity, ttl: Contender.ttl())
    Enum.each(1..entries, &Roost.put(cache, Shape.key(:schema, &1), Row.user(&1)))
    fn -> {:ok, ^entries} = Roost.save(cache, path) end
  end

  defp filled(:ets, path, entries) do
    table = :ets.new(:saved, [:named_table, :public])
    deadline = System.os_time(:millisecond) + Contender.ttl()
    Enum.each(1..entries, &:ets.insert(table, {Shape.key(:schema, &1), deadline, Row.user(&1)}))
    fn -> :ok = :ets.tab2file(table, to_charlist(path)) end
  end

  @doc "Restores a file, and checks that every entry is there."
  @spec restore(store(), Path.t(), pos_integer()) :: sample()
  def restore(:roost, path, entries) do
    define_structs()
    options = [name: :saved, max_bytes: :infinity, persist: path]
    sample = measure(fn -> {:ok, _} = Roost.start_link(options) end)
    ^entries = Roost.size(:saved)

    # An orderly end would save it again.
    %{owner: owner} = :roost_nif.info(:saved)
    Process.unlink(owner)
    Process.exit(owner, :kill)
    sample
  end

  def restore(:ets, path, entries) do
    sample = measure(fn -> {:ok, _} = :ets.file2tab(to_charlist(path)) end)
    ^entries = :ets.info(:saved, :size)
    sample
  end

  # The rows name modules that this project does not have.
  defp define_structs do
    for %module{} = struct <- Enum.flat_map(1..100, &structs_in(Row.user(&1))),
        not Code.ensure_loaded?(module) do
      fields = Map.keys(struct) -- [:__struct__]
      Module.create(module, quote(do: defstruct(unquote(fields))), __ENV__)
    end
  end

  defp structs_in(%_{} = struct), do: [struct | Enum.flat_map(Map.values(struct), &structs_in/1)]
  defp structs_in(_other), do: []

  defp measure(fun) do
    before = Vm.settled()[:resident]
    sampler = Task.async(fn -> peak(before) end)
    {microseconds, _} = :timer.tc(fun)
    send(sampler.pid, :stop)
    {microseconds / 1000, Task.await(sampler, :infinity) - before}
  end

  defp peak(highest) do
    receive do
      :stop -> max(highest, Vm.resident())
    after
      @sample_every -> peak(max(highest, Vm.resident()))
    end
  end
end
