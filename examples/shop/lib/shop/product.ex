defmodule Shop.Product do
  use Ecto.Schema

  @type t :: %__MODULE__{}

  schema "products" do
    field :name, :string
  end
end
