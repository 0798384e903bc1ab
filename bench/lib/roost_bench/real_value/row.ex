defmodule RoostBench.RealValue.Row do
  @moduledoc false
  # Structs as Ecto loads them.

  import RoostBench.RealValue.Draw

  @types ~w(integer integer float word word name email enum boolean date)a ++
           ~w(optional_text optional_integer optional_time tags association)a
  @times ~w(time naive_time precise_time)a

  # Kind 0 is the wide one. The count includes the id and two timestamps, but not `__meta__`.
  @kinds Map.new(0..30, fn kind ->
           count = if kind == 0, do: 40, else: 8 + rem(7 * kind, 17)
           stamp = Enum.at(@times, rem(kind, 3))
           own = for n <- 4..count, do: {:"#{word({kind, n})}_#{n}", one_of({n, kind}, @types)}
           fields = [inserted_at: stamp, updated_at: stamp] ++ own
           {kind, {Module.concat(Shop, "Kind#{kind}"), word({kind, :source}), fields}}
         end)

  @spec user(integer()) :: map()
  def user(id) do
    row(Shop.User, "users", %{
      id: id,
      org_id: number({id, :org_id}, 1..5_000),
      name: name({id, :name}),
      email: email(id),
      locale: one_of({id, :locale}, ~w(en-GB en-US de-DE fr-FR pt-BR ja-JP)),
      role: one_of({id, :role}, [:reader, :reader, :editor, :admin]),
      active: chance?({id, :active}, 85),
      logins: number({id, :logins}, 0..2_000),
      balance: number({id, :balance}, 0..1_000_000) / 100,
      bio: maybe({id, :bio}, 35, &sentence/1),
      settings: %{
        "theme" => one_of({id, :theme}, ~w(dark light system)),
        "page_size" => one_of({id, :page_size}, [10, 25, 50, 100]),
        "beta" => chance?({id, :beta}, 10)
      },
      org: association(Shop.User, :org, {id, :org}),
      orders: not_loaded(Shop.User, :orders, :many),
      confirmed_at: maybe({id, :confirmed}, 75, &time/1),
      inserted_at: time({id, :inserted}),
      updated_at: time({id, :updated})
    })
  end

  @doc "A user with 0 to 81 orders: about 20 on average, and most have fewer."
  @spec user_with_orders(integer()) :: map()
  def user_with_orders(id) do
    count = div(number({id, :visits}, 0..90) * number({:basket, id}, 0..90), 100)
    %{user(id) | orders: for(n <- 1..count//1, do: order(id, n))}
  end

  @spec wide(integer()) :: map()
  def wide(id), do: of_kind(0, id)

  @doc "Kinds 1 to 30 have 8 to 24 fields, each with its own names and types."
  @spec of_kind(0..30, integer()) :: map()
  def of_kind(kind, id) do
    {schema, source, types} = Map.fetch!(@kinds, kind)

    fields =
      Map.new(types, fn
        {name, :association} -> {name, association(schema, name, {id, name})}
        {name, type} -> {name, field(type, {id, name})}
      end)

    row(schema, source, Map.put(fields, :id, id))
  end

  @spec field(atom(), term()) :: term()
  def field(:integer, seed), do: number(seed, 0..one_of({seed, :scale}, [100, 10_000, 5_000_000]))
  def field(:float, seed), do: number(seed, 0..1_000_000) / 100
  def field(:word, seed), do: word(seed)
  def field(:name, seed), do: name(seed)
  def field(:email, seed), do: email(seed)
  def field(:enum, seed), do: one_of(seed, [:draft, :open, :closed, :archived])
  def field(:boolean, seed), do: chance?(seed, 60)
  def field(:date, seed), do: DateTime.to_date(time(seed))
  def field(:time, seed), do: time(seed)
  def field(:naive_time, seed), do: DateTime.to_naive(time(seed))
  def field(:precise_time, seed), do: %{time(seed) | microsecond: {number(seed, 0..999_999), 6}}
  def field(:optional_text, seed), do: maybe(seed, 40, &sentence/1)
  def field(:optional_integer, seed), do: maybe(seed, 60, &field(:integer, &1))
  def field(:optional_time, seed), do: maybe(seed, 50, &time/1)
  def field(:tags, seed), do: for(n <- 1..number(seed, 0..4)//1, do: word({seed, n}))

  defp order(id, n) do
    row(Shop.Order, "orders", %{
      id: 100 * id + n,
      user_id: id,
      number: "ORD-#{number({id, n, :number}, 1..99_999_999)}",
      status: one_of({id, n, :status}, [:pending, :paid, :shipped, :refunded]),
      total: number({id, n, :total}, 99..99_999),
      currency: one_of({id, :currency}, ~w(GBP USD EUR JPY)),
      coupon: maybe({id, n, :coupon}, 20, &word/1),
      user: not_loaded(Shop.Order, :user, :one),
      shipped_at: maybe({id, n, :shipped}, 40, &time/1),
      inserted_at: time({id, n, :inserted}),
      updated_at: time({id, n, :updated})
    })
  end

  defp association(owner, field, seed),
    do: maybe(seed, 20, &org/1) || not_loaded(owner, field, :one)

  defp org(seed) do
    row(Shop.Org, "orgs", %{
      id: number(seed, 1..5_000),
      name: name(seed),
      plan: one_of({seed, :plan}, [:free, :team, :business]),
      inserted_at: time(seed)
    })
  end

  defp row(schema, source, fields) do
    meta = %{
      __struct__: Ecto.Schema.Metadata,
      state: :loaded,
      source: source,
      prefix: nil,
      context: nil,
      schema: schema
    }

    Map.merge(fields, %{__struct__: schema, __meta__: meta})
  end

  defp not_loaded(owner, field, cardinality) do
    %{
      __struct__: Ecto.Association.NotLoaded,
      __field__: field,
      __owner__: owner,
      __cardinality__: cardinality
    }
  end
end
