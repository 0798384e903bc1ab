defmodule RoostBench.RealValue.Json do
  @moduledoc false
  # A decoded reply, with keys that may be absent and an object that may be null.

  import RoostBench.RealValue.Draw

  @spec order(integer()) :: map()
  def order(id) do
    optional = [
      {"coupon", maybe({id, :coupon}, 20, &word/1)},
      {"note", maybe({id, :note}, 15, &sentence/1)},
      {"shipped_at", maybe({id, :shipped}, 60, &timestamp/1)}
    ]

    always = %{
      "id" => id,
      "status" => one_of({id, :status}, ~w(pending paid shipped delivered cancelled)),
      "created_at" => timestamp({id, :created}),
      "customer" => %{
        "name" => name({id, :name}),
        "email" => email(id),
        "address" => maybe({id, :address}, 80, &address/1)
      },
      "items" => for(n <- 1..number({id, :items}, 0..9)//1, do: item({id, n})),
      "paid" => chance?({id, :paid}, 70)
    }

    for {key, value} <- optional, value != nil, into: always, do: {key, value}
  end

  defp address(seed) do
    %{
      "street" => "#{number(seed, 1..300)} #{name(seed)}",
      "city" => word({seed, :city}),
      "country" => one_of({seed, :country}, ~w(GB US DE FR BR JP IN SE))
    }
  end

  defp item(seed) do
    %{
      "id" => number({seed, :id}, 1..5_000_000),
      "sku" => "SKU-#{number({seed, :sku}, 1..999_999)}",
      "quantity" => number({seed, :quantity}, 1..6),
      "price" => number({seed, :price}, 99..49_999) / 100
    }
  end

  defp timestamp(seed), do: DateTime.to_iso8601(time(seed))
end
