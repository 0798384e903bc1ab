defmodule Roost.Error do
  @moduledoc """
  Raised by `Roost.fetch!/4` and `Roost.get_or_store/4` where `Roost.fetch/4` gives an error.

  The field `:reason` holds that error's reason. The message tells only its shape.
  """

  defexception [:reason]

  @type t :: %__MODULE__{reason: term}

  @impl true
  @spec message(t) :: String.t()
  def message(%{reason: reason}), do: "could not fetch the key: #{:roost_shape.of_reason(reason)}"
end
