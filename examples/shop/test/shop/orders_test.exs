defmodule Shop.OrdersTest do
  use Shop.DataCase, async: true

  alias Shop.{Order, Orders, Repo}

  setup do
    :telemetry.attach(self(), [:roost, :load, :start], &__MODULE__.report_reload/4, self())
    test = self()
    on_exit(fn -> :telemetry.detach(test) end)
  end

  test "a reload counts the orders of its caller's tenant" do
    for org_id <- [1, 2, 2, 2], do: Repo.insert!(%Order{org_id: org_id})
    Repo.put_org_id(1)
    assert Orders.count() == 1

    Repo.insert!(%Order{org_id: 1})
    Roost.Sandbox.advance(Shop.Cache, :timer.minutes(1))
    assert Orders.count() == 1
    await_reload()
    assert Orders.count() == 2

    Repo.put_org_id(2)
    assert Orders.count() == 3
  end

  # Each repo has a transaction of its own, so neither sees the other's rows.
  test "a reload uses its caller's dynamic repo" do
    other = start_supervised!({Repo, name: nil, pool_size: 1})
    :ok = Ecto.Adapters.SQL.Sandbox.mode(other, :manual)
    :ok = Ecto.Adapters.SQL.Sandbox.checkout(other)
    Repo.put_dynamic_repo(other)
    Repo.put_org_id(1)
    assert Orders.count() == 0

    Repo.insert!(%Order{org_id: 1})
    Roost.Sandbox.advance(Shop.Cache, :timer.minutes(1))
    assert Orders.count() == 0
    await_reload()
    assert Orders.count() == 1
  end

  def report_reload(_event, _measurements, _metadata, test) do
    if test in Process.get(:"$callers", []), do: send(test, {:reloading, self()})
  end

  defp await_reload do
    assert_receive {:reloading, worker}
    monitor = Process.monitor(worker)
    assert_receive {:DOWN, ^monitor, _, _, _}
  end
end
