defmodule Shop.Order do
  use Ecto.Schema

  schema "orders" do
    field :org_id, :integer
  end
end
