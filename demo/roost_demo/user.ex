defmodule RoostDemo.User do
  @moduledoc false
  # A row as Ecto loads it: its fields vary, and its metadata does not.

  defstruct ~w(__meta__ id name email role active logins balance bio settings orders
               confirmed_at inserted_at updated_at)a

  @type t :: %__MODULE__{}

  @doc "The same row for an id on every run."
  @spec new(pos_integer()) :: t()
  def new(id) do
    %__MODULE__{
      __meta__: %{state: :loaded, source: "users", schema: __MODULE__, prefix: nil, context: nil},
      id: id,
      name: "User #{draw(id, :name, 1_000_000)}",
      email: "user#{id}@example.com",
      role: Enum.at([:reader, :editor, :admin], draw(id, :role, 3)),
      active: draw(id, :active, 10) > 0,
      logins: draw(id, :logins, 2_000),
      balance: draw(id, :balance, 1_000_000) / 100,
      bio: if(draw(id, :bio, 3) == 0, do: "Customer number #{id}, who likes tea"),
      settings: %{"theme" => Enum.at(~w(dark light), draw(id, :theme, 2)), "page_size" => 25},
      orders: %{loaded: false, field: :orders, owner: __MODULE__, cardinality: :many},
      confirmed_at: if(draw(id, :confirmed, 4) > 0, do: time(id, :confirmed_at)),
      inserted_at: time(id, :inserted_at),
      updated_at: time(id, :updated_at)
    }
  end

  defp time(id, field), do: DateTime.from_unix!(1_500_000_000 + draw(id, field, 250_000_000))

  defp draw(id, field, choices), do: :erlang.phash2({id, field}, choices)
end
