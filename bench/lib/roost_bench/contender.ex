defmodule RoostBench.Contender do
  @moduledoc false
  # A cache under test, called by a name that is its module. `use` compiles the timed loops into
  # the module, so that no contender pays for a closure or a dynamic call.

  alias RoostBench.{Contender, Options, Shape}

  @callback name() :: String.t()
  @doc "Starts an empty cache for that many entries, with `ttl/0` set."
  @callback start(pos_integer()) :: any()
  @callback stop() :: any()
  @callback get(term()) :: term()
  @callback put(term(), term()) :: any()
  @callback delete(term()) :: any()

  @peers [
    cachex: Contender.Cachex,
    con_cache: Contender.ConCache,
    nebulex_local: Contender.Nebulex,
    kiss_cache: Contender.Kiss,
    cuckoo_cache: Contender.Cuckoo
  ]

  defmacro __using__(name: name) do
    quote do
      @behaviour Contender
      @compile {:inline, get: 1, put: 2}
      @ttl unquote(ttl())

      @impl true
      def name, do: unquote(name)

      @spec get_all([term()]) :: :ok
      def get_all([key | keys]) do
        get(key)
        get_all(keys)
      end

      def get_all([]), do: :ok

      @doc "Writes each `{:put, key, value}`, and reads anything else as a key."
      @spec apply_all([term()]) :: :ok
      def apply_all([{:put, key, value} | calls]) do
        put(key, value)
        apply_all(calls)
      end

      def apply_all([key | calls]) do
        get(key)
        apply_all(calls)
      end

      def apply_all([]), do: :ok

      @spec put_all([{term(), term()}]) :: :ok
      def put_all([{key, value} | pairs]) do
        put(key, value)
        put_all(pairs)
      end

      def put_all([]), do: :ok
    end
  end

  @spec ttl() :: pos_integer()
  def ttl, do: :timer.hours(1)

  @spec baselines() :: [module()]
  def baselines, do: [Contender.Ets, Contender.ConcurrentEts]

  @doc "Roost and the baselines."
  @spec core() :: [module()]
  def core, do: [Contender.Roost | baselines()]

  @doc "The peers that are installed. Says which are not."
  @spec peers(Options.t()) :: [module()]
  def peers(%{peers: false}), do: []

  def peers(_options) do
    {found, missing} = start_peers()

    if missing != [],
      do: IO.puts("Not installed, so left out: #{Enum.join(Keyword.keys(missing), ", ")}")

    Keyword.values(found)
  end

  @doc "Starts the peers' applications. Gives those that started and those that did not."
  @spec start_peers() :: {keyword(module()), keyword(module())}
  def start_peers,
    do: Enum.split_with(@peers, &match?({:ok, _}, Application.ensure_all_started(elem(&1, 0))))

  @doc "Runs `fun` while each contender holds ids 1 to `keys`."
  @spec filled([module()], Shape.t(), pos_integer(), (() -> result)) :: result when result: term()
  def filled(contenders, shape, keys, fun) do
    Enum.each(contenders, &fill(&1, shape, keys))
    fun.()
  after
    Enum.each(contenders, & &1.stop())
  end

  @doc "Starts the cache and fills it. Checks that it hits, since a miss is cheaper than a hit."
  @spec fill(module(), Shape.t(), pos_integer(), Enumerable.t() | nil) :: :ok
  def fill(contender, shape, keys, order \\ nil) do
    contender.start(keys)
    Enum.each(order || 1..keys, &contender.put(Shape.key(shape, &1), Shape.value(shape, &1)))

    sample = 1..keys//max(1, div(keys, 1000))

    found =
      Enum.count(sample, fn id ->
        {key, value} = Shape.pair(shape, id)
        found = with {:ok, stored} <- contender.get(key), do: stored
        # A handle's reference is new each time.
        if shape == :handle, do: match?(%{id: ^id}, found), else: found == value
      end)

    if found < 0.99 * Enum.count(sample),
      do: raise("#{contender.name()} kept only #{found} of #{Enum.count(sample)} sampled keys")

    :ok
  end
end
