defmodule Shop.DataCase do
  @moduledoc "Gives each test a database connection and caches of its own."
  use ExUnit.CaseTemplate

  setup tags do
    pid = Ecto.Adapters.SQL.Sandbox.start_owner!(Shop.Repo, shared: not tags[:async])
    on_exit(fn -> Ecto.Adapters.SQL.Sandbox.stop_owner(pid) end)
    Roost.Sandbox.checkout(Shop.Cache, shared: not tags[:async])
    Roost.Sandbox.checkout(Shop.Limits, shared: not tags[:async])
  end
end
