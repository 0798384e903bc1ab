defmodule Shop.Repo do
  use Ecto.Repo, otp_app: :shop, adapter: Ecto.Adapters.Postgres

  # A write opens a transaction of its own to run `prepare_changes`.
  writes = ~w(insert insert! update update! delete delete! insert_or_update insert_or_update!)a

  # Ecto has `transact` from 3.13 on, and a read-only repo has no writes.
  for name <- [:transact, :transaction | writes], Module.defines?(__MODULE__, {name, 2}) do
    defoverridable [{name, 1}, {name, 2}]

    def unquote(name)(work, opts \\ []), do: Roost.defer(fn -> super(work, opts) end)
  end

  @spec put_org_id(integer) :: integer | nil
  def put_org_id(org_id), do: Process.put({__MODULE__, :org_id}, org_id)

  @spec get_org_id() :: integer | nil
  def get_org_id, do: Process.get({__MODULE__, :org_id})
end
