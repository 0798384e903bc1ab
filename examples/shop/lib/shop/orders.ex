defmodule Shop.Orders do
  @moduledoc "The orders of the calling process's tenant."

  import Ecto.Query
  alias Shop.{Order, Repo}

  @spec count() :: non_neg_integer
  def count do
    key = {:order_count, Repo.get_dynamic_repo(), Repo.get_org_id()}
    load = fn -> Repo.aggregate(where(Order, org_id: ^Repo.get_org_id()), :count) end
    Shop.Cache.get_or_store(key, load, refresh_after: 30_000)
  end
end
