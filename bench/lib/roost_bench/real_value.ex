defmodule RoostBench.RealValue do
  @moduledoc false
  # Values like those that applications cache. Nothing is shared between or within them, as when
  # they have just been decoded.

  @epoch ~U[2024-01-01 00:00:00Z]

  @doc "Each shape, with the number of keys that it is measured with."
  @spec keys() :: keyword(pos_integer())
  def keys do
    [
      schema: 50_000,
      preloaded: 5_000,
      json: 50_000,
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

  defp build(:schema, id) do
    %{
      __struct__: Shop.User,
      __meta__: meta(Shop.User, "users"),
      id: id,
      org_id: div(id, 50),
      name: "User #{id}",
      email: "user#{id}@example.com",
      locale: "en-GB",
      role: :editor,
      active: true,
      logins: rem(id, 997),
      balance: id / 7,
      bio: nil,
      settings: %{"theme" => "dark", "page_size" => 25, "beta" => false},
      org: not_loaded(:org, :one),
      orders: not_loaded(:orders, :many),
      confirmed_at: time(id, 1),
      inserted_at: time(id, 2),
      updated_at: time(id, 3)
    }
  end

  defp build(:preloaded, id),
    do: %{build(:schema, id) | orders: for(n <- 1..20, do: order(id, n))}

  defp build(:json, id) do
    item = &%{"id" => id + &1, "sku" => "SKU-#{id}-#{&1}", "quantity" => &1, "price" => &1 * 9.5}

    %{
      "id" => id,
      "status" => "shipped",
      "created_at" => DateTime.to_iso8601(time(id, 1)),
      "customer" => %{
        "name" => "User #{id}",
        "email" => "user#{id}@example.com",
        "address" => %{"street" => "#{id} High Street", "city" => "Leeds", "country" => "GB"}
      },
      "items" => Enum.map(1..5, item),
      "paid" => true
    }
  end

  defp build(:flags, id), do: Map.new(1..100, &{"feature_#{&1}", rem(id + &1, 3) == 0})
  defp build(:set, id), do: MapSet.new(1..200, &(id + 37 * &1))
  defp build(:table, id), do: Map.new(1..10_000, &{&1, id + &1})
  defp build(:ids, id), do: Enum.map(1..1_000, &(id + 37 * &1))

  defp order(id, n) do
    %{
      __struct__: Shop.Order,
      __meta__: meta(Shop.Order, "orders"),
      id: 20 * id + n,
      user_id: id,
      number: "ORD-#{id}-#{n}",
      status: :paid,
      total: 100 * n + rem(id, 100),
      currency: "GBP",
      user: not_loaded(:user, :one),
      inserted_at: time(id, 2 * n),
      updated_at: time(id, 2 * n + 1)
    }
  end

  defp meta(schema, source) do
    %{
      __struct__: Ecto.Schema.Metadata,
      state: :loaded,
      source: source,
      prefix: nil,
      context: nil,
      schema: schema
    }
  end

  defp not_loaded(field, cardinality) do
    %{
      __struct__: Ecto.Association.NotLoaded,
      __field__: field,
      __owner__: Shop.User,
      __cardinality__: cardinality
    }
  end

  defp time(id, n), do: DateTime.add(@epoch, :erlang.phash2({id, n}, 30_000_000))
end
