defmodule RoostBench.Topic.Values do
  @moduledoc false
  # Every shape beside ETS and the peers. Each run of each shape has a VM of its own, so that what
  # a cache has learnt from one shape neither helps nor hinders the next.
  @behaviour RoostBench

  alias RoostBench.{Contender, Options, Race, Report, Shape, Vm, Work}
  alias RoostBench.Contender.{Ets, ZeroCopy}

  @warm_millis 3_000
  # A VM keeps freed segments for reuse, which would blur the growth of its resident set.
  @flags [~c"+MMmcs", ~c"0"]
  @peers [Contender.Cachex, Contender.ConCache, Contender.Nebulex]

  @impl true
  def run(options) do
    shapes = if :shape in options.variations, do: options.shapes, else: Shape.all()
    peers = Enum.filter(Contender.peers(options), &(&1 in @peers))
    others = if options.zero_copy, do: [ZeroCopy | peers], else: peers
    runs = for _ <- 1..options.runs, do: Enum.map(shapes, &run_shape(&1, others, options))

    rows =
      Enum.zip_with([shapes | runs], fn [shape | figures] ->
        [{:shape, shape} | Enum.flat_map(Enum.zip(figures), &spread/1)]
      end)

    title = "Multiples of ETS's figures: the median, lowest and highest of #{options.runs} runs"
    Report.table(options, "values", title, rows)
  end

  defp spread(cells) do
    {[name | _], figures} = cells |> Tuple.to_list() |> Enum.unzip()
    {low, high} = Enum.min_max(figures)
    [{name, Race.median(figures)}, {"#{name} low", low}, {"#{name} high", high}]
  end

  defp run_shape(shape, others, options) do
    {speeds, roost} = Vm.fresh(__MODULE__, :measure, [shape, others, options], @flags)

    if options.memory do
      ets = Vm.fresh(__MODULE__, :ets_growth, [shape, options], @flags)
      speeds ++ for {name, bytes} <- roost, do: {name, bytes / max(ets[name], 1)}
    else
      speeds
    end
  end

  @doc """
  The speeds, and the memory that Roost took. Roost is filled, read and weighed while it is alone
  in the VM, and then that same cache is timed.
  """
  @spec measure(Shape.t(), [module()], Options.t()) :: {Report.row(), keyword(integer())}
  def measure(shape, others, options) do
    if options.peers, do: Contender.start_peers()
    reads = prepare(shape, options)

    growth =
      growth(options, fn ->
        fill(Contender.Roost, shape, options)
        warm(Contender.Roost, reads, options)
      end)

    Enum.each([Ets | others], &fill(&1, shape, options))
    if ZeroCopy in others, do: warm(ZeroCopy, reads, options)

    readers = [Ets, Contender.Roost | others]
    gets = Race.run(for(c <- readers, do: {c.name(), reads, &c.get_all/1}), 1, options)

    batch = batch(shape, options)
    writes = Work.cycle(for(id <- 1..batch, do: Shape.pair(shape, id)), batch)
    writers = readers -- [ZeroCopy]
    puts = Race.run(for(c <- writers, do: {c.name(), writes, &c.put_all/1}), 1, options)

    {speeds(gets, "get") ++ speeds(puts, "put"), growth}
  end

  @doc "The memory that ETS takes. Reads do not change a table, so one batch warms it."
  @spec ets_growth(Shape.t(), Options.t()) :: keyword(integer())
  def ets_growth(shape, options) do
    reads = prepare(shape, options)

    growth(options, fn ->
      fill(Ets, shape, options)
      Ets.get_all(reads.())
    end)
  end

  # Loads the code and draws the keys, neither of which should count as a cache's memory.
  defp prepare(shape, options) do
    for app <- [:compiler, :roost] do
      Application.load(app)
      :ok = :code.ensure_modules_loaded(Application.spec(app, :modules))
    end

    Enum.each(1..10, &Shape.pair(shape, &1))
    keys = keys(shape, options)

    # Another process makes the garbage, so that this one's heap stays small.
    Task.async(fn ->
      draws = for id <- Work.draws(:zipf, keys, 5 * keys), do: Shape.key(shape, id)
      Work.cycle(draws, batch(shape, options))
    end)
    |> Task.await(:infinity)
  end

  defp keys(shape, options), do: max(Options.scaled(options, Shape.keys(shape)), 10)

  defp batch(shape, options) do
    most = if Shape.keys(shape) < 10_000, do: 200, else: Work.batch_size()
    min(div(keys(shape, options), 2), most)
  end

  defp fill(contender, shape, options) do
    keys = keys(shape, options)
    Contender.fill(contender, shape, keys, Work.hottest_first(keys))
  end

  defp warm(contender, reads, options),
    do: read_until(contender, reads, now() + Options.scaled(options, @warm_millis))

  defp read_until(contender, reads, deadline) do
    contender.get_all(reads.())
    if now() < deadline, do: read_until(contender, reads, deadline)
  end

  defp now, do: System.monotonic_time(:millisecond)

  defp speeds([_ets | others] = times, call),
    do: for({name, _} <- others, do: {"#{call} #{name}", Race.ratio(times, Ets.name(), name)})

  defp growth(%{memory: false}, work) do
    work.()
    []
  end

  defp growth(_options, work) do
    before = Vm.settled()
    work.()
    for {name, bytes} <- Vm.settled(), do: {name, bytes - before[name]}
  end
end
