defmodule RoostBench.Topic.Values do
  @moduledoc false
  # Every shape beside ETS, Cachex and ConCache. Each run has a VM of its own.
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Vm, Work}
  alias RoostBench.Contender.{Ets, ZeroCopy}

  @warm_millis 3_000

  @impl true
  def run(options) do
    shapes = if :shape in options.variations, do: options.shapes, else: Shape.all()
    runs = for _ <- 1..options.runs, do: Vm.fresh(__MODULE__, :measure_all, [shapes, options])

    rows =
      Enum.zip_with([shapes | runs], fn [shape | [first | _] = figures] ->
        range = fn {name, _} ->
          {low, high} = Enum.min_max(Enum.map(figures, &elem(List.keyfind(&1, name, 0), 1)))
          [{"#{name} low", low}, {"#{name} high", high}]
        end

        [{:shape, shape} | Enum.flat_map(first, range)]
      end)

    title =
      "Speed and memory as multiples of ETS's: the lowest and highest of #{options.runs} runs"

    Report.table(options, "values", title, rows)
  end

  @spec measure_all([Shape.t()], Options.t()) :: [Report.row()]
  def measure_all(shapes, options) do
    peers = Enum.filter(Contender.peers(options), &(&1 in [Contender.Cachex, Contender.ConCache]))
    Enum.map(shapes, &measure(&1, peers, options))
  end

  defp measure(shape, peers, options) do
    keys = max(Options.scaled(options, Shape.keys(shape)), 10)
    batch = min(div(keys, 2), if(Shape.keys(shape) < 10_000, do: 200, else: Work.batch_size()))
    contenders = [Ets, Contender.Roost, ZeroCopy | peers]

    [ets_bytes, bytes | _] =
      for contender <- contenders, do: growth(fn -> Contender.fill(contender, shape, keys) end)

    next =
      Work.cycle(for(id <- Work.draws(:zipf, keys, 5 * keys), do: Shape.key(shape, id)), batch)

    warm(next, System.monotonic_time(:millisecond) + Options.scaled(options, @warm_millis))
    gets = Race.run(for(c <- contenders, do: {c.name(), next, &c.get_all/1}), 1, options)

    next = Work.cycle(for(id <- 1..batch, do: Shape.pair(shape, id)), batch)

    puts =
      Race.run(for(c <- contenders -- [ZeroCopy], do: {c.name(), next, &c.put_all/1}), 1, options)

    published = Roost.stats(ZeroCopy).zero_copy_bytes
    Enum.each(contenders, & &1.stop())
    if published > 0, do: Process.sleep(Options.scaled(options, 600))

    speeds = fn times, call ->
      for {name, _} <- tl(times), do: {"#{call} #{name}", Race.ratio(times, Ets.name(), name)}
    end

    speeds.(gets, "get") ++ speeds.(puts, "put") ++ [{"memory Roost", bytes / ets_bytes}]
  end

  defp warm(next, until) do
    Enum.each([Contender.Roost, ZeroCopy], & &1.get_all(next.()))
    if System.monotonic_time(:millisecond) < until, do: warm(next, until)
  end

  # Large caches are freed in the background, so this waits until the memory has stopped falling.
  defp growth(fill) do
    before = settled(:infinity)
    fill.()
    max(settled(:infinity) - before, 1)
  end

  defp settled(earlier) do
    :erlang.garbage_collect()
    Process.sleep(if earlier == :infinity, do: 0, else: 30)
    now = :erlang.memory(:total)
    if earlier == :infinity or now < earlier - 50_000, do: settled(now), else: now
  end
end
