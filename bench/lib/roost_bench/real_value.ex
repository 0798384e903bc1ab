defmodule RoostBench.RealValue do
  @moduledoc false
  # Values like those that applications cache. They vary as rows do, and depend only on the id.
  # Nothing is shared between or within them, as when they have just been decoded.

  import RoostBench.RealValue.Draw

  alias RoostBench.RealValue.{Json, Row}

  @doc "Each shape, with the number of keys that it is measured with."
  @spec keys() :: keyword(pos_integer())
  def keys do
    [
      schema: 50_000,
      preloaded: 5_000,
      json: 50_000,
      kinds: 50_000,
      wide: 20_000,
      unlike: 20_000,
      flags: 5_000,
      set: 5_000,
      table: 20,
      ids: 2_000,
      handle: 20_000
    ]
  end

  @spec value(atom(), integer()) :: term()
  def value(:handle, id), do: %{id: id, callback: fn -> id end, ref: make_ref()}

  def value(shape, id),
    do: shape |> build(id) |> :erlang.term_to_binary() |> :erlang.binary_to_term()

  defp build(:schema, id), do: stray(Row.user(id), id, :settings)
  defp build(:preloaded, id), do: stray(Row.user_with_orders(id), id, :settings)
  defp build(:json, id), do: stray(Json.order(id), id, "customer")
  defp build(:kinds, id), do: stray(Row.of_kind(number({id, :kind}, 1..30), id), id, :inserted_at)
  defp build(:wide, id), do: stray(Row.wide(id), id, :inserted_at)
  defp build(:flags, id), do: Map.new(1..100, &{"feature_#{&1}", chance?({id, &1}, 33)})
  defp build(:set, id), do: MapSet.new(1..number({id, :size}, 100..300), &(id + 37 * &1))
  defp build(:table, id), do: Map.new(1..10_000, &{&1, id + &1})
  defp build(:ids, id), do: Enum.map(1..number({id, :size}, 500..1_500), &(id + 37 * &1))
  defp build(:unlike, id), do: unlike(id, 2)

  # One value in 200 has a key too many, a key too few, or a field of another type.
  defp stray(map, id, field) do
    case number({id, :stray}, 1..600) do
      1 -> Map.put(map, :legacy, word({id, :legacy}))
      2 -> Map.delete(map, field)
      3 -> Map.put(map, field, {:error, [id]})
      _ -> map
    end
  end

  defp unlike(seed, 0), do: Row.field(one_of({seed, :type}, ~w(integer float word enum)a), seed)

  defp unlike(seed, depth) do
    parts =
      for n <- 1..number({seed, :size}, 2..(6 * depth)),
          do: unlike({seed, n}, number({seed, n, :depth}, 0..(depth - 1)))

    if chance?({seed, :map}, 50),
      do: parts |> Enum.with_index(&{word({seed, &2, :key}), &1}) |> Map.new(),
      else: List.to_tuple([%{word({seed, :tag}) => depth} | parts])
  end
end
