defmodule RoostBench.Work do
  @moduledoc false
  # Sources of batches. A source is a function that gives the next batch, and is never timed.

  alias RoostBench.Shape

  @type source :: (() -> list())

  @batch 2000
  # Shares no factor with any key count, so multiplying by it shuffles the ids.
  @large_prime 2_147_483_647

  @spec batch_size() :: pos_integer()
  def batch_size, do: @batch

  @doc "Ids from 1 to `keys`, the same on every run. Under `:zipf` rank k has weight about 1/k."
  @spec draws(:zipf | :uniform, pos_integer(), pos_integer()) :: [pos_integer()]
  def draws(skew, keys, count) do
    :rand.seed(:exsss, 1)
    for _ <- 1..max(count, @batch), do: id(rank(skew, keys), keys)
  end

  @doc "Every id from 1 to `keys`, starting with those that `:zipf` draws most."
  @spec hottest_first(pos_integer()) :: Enumerable.t()
  def hottest_first(keys), do: Stream.map(1..keys, &id(&1, keys))

  defp id(rank, keys), do: rem(rank * @large_prime, keys) + 1

  defp rank(:zipf, keys), do: trunc(:math.pow(keys + 1, :rand.uniform()))
  defp rank(:uniform, keys), do: :rand.uniform(keys)

  @doc """
  Cycles through `items` in batches. They are kept as a persistent term, so that they are
  neither copied to the timed process nor walked by its collections. One source at a time.
  """
  @spec cycle(list(), pos_integer()) :: source()
  def cycle(items, batch \\ @batch) do
    batches = items |> Enum.chunk_every(batch, batch, :discard) |> List.to_tuple()
    :persistent_term.put(__MODULE__, batches)
    count = tuple_size(batches)
    cursor = :atomics.new(1, [])
    fn -> elem(:persistent_term.get(__MODULE__), rem(:atomics.add_get(cursor, 1, 1), count)) end
  end

  @doc """
  Pairs with ids above `keys` that never repeat. `make_room` gets the keys that are `keys`
  older, to keep a cache without a bound at a level size.
  """
  @spec fresh(Shape.t(), pos_integer(), (Enumerable.t() -> any())) :: source()
  def fresh(shape, keys, make_room) do
    cursor = :atomics.new(1, [])

    fn ->
      last = :atomics.add_get(cursor, 1, @batch)
      oldest = (last - @batch + 1)..last
      make_room.(Stream.map(oldest, &Shape.key(shape, &1)))
      Enum.map(oldest, &Shape.pair(shape, &1 + keys))
    end
  end
end
