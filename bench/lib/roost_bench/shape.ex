defmodule RoostBench.Shape do
  @moduledoc false
  # The keys and values. Every call builds a new term, so no two entries share a binary.

  alias RoostBench.RealValue

  @type t :: atom()

  @spec all() :: [t()]
  def all, do: small() ++ Keyword.keys(RealValue.keys())

  @spec small() :: [t()]
  def small, do: [:integer, :binary, :record, :struct]

  @doc "The number of keys to measure with."
  @spec keys(t()) :: pos_integer()
  def keys(shape), do: Keyword.get(RealValue.keys(), shape, 100_000)

  @spec key(t(), integer()) :: term()
  def key(:integer, id), do: id
  def key(:binary, id), do: :binary.copy("user:#{id}:profile")
  def key(_, id), do: {:user, id}

  @spec value(t(), integer()) :: term()
  def value(:integer, id), do: id
  def value(:binary, id), do: :binary.copy(<<id::64>>, 32)

  def value(:record, id),
    do: {:user, id, :active, name(id), email(id), [:reader, :editor], id / 7, joined(id)}

  def value(:struct, id) do
    %{
      id: id,
      status: :active,
      name: name(id),
      email: email(id),
      roles: [:reader, :editor],
      score: id / 7,
      joined: NaiveDateTime.from_erl!(joined(id))
    }
  end

  def value(shape, id), do: RealValue.value(shape, id)

  @spec pair(t(), integer()) :: {term(), term()}
  def pair(shape, id), do: {key(shape, id), value(shape, id)}

  defp name(id), do: :binary.copy("User #{id}")
  defp email(id), do: :binary.copy("user#{id}@example.com")
  defp joined(id), do: {{2024, rem(id, 12) + 1, rem(id, 28) + 1}, {rem(id, 24), rem(id, 60), 0}}
end
