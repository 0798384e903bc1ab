defmodule Roost.DisabledTest do
  use Roost.Case, async: true

  test "a disabled cache stores and shares nothing, whatever a call asks for", %{test: name} do
    {:ok, _} = Roost.start_cache(name, enabled: false, cluster: :partition)

    assert Roost.put(name, 1, 1, ttl: 99) == :ok
    assert Roost.put_new(name, 1, 1) == :ok
    assert Roost.put_many(name, a: 1) == :ok

    assert {Roost.incr(name, 1), Roost.update(name, 1, 5, & &1), Roost.push(name, 1, 1)} ==
             {{:ok, 1}, {:ok, 5}, {:ok, []}}

    assert Roost.compute(name, 1, fn :error -> {:put, 1} end) == :error
    start_load(name, 1)
    assert Roost.fetch(name, 1, fn -> {:ok, 2, ttl: 99} end, detach: true) == {:ok, 2}
    assert Roost.fetch_many(name, [1, 1], fn [1] -> {:ok, %{1 => 3}} end) == {:ok, %{1 => 3}}

    assert {Roost.get(name, 1), Roost.take(name, 1), Roost.get_many(name, [1]), Roost.size(name)} ==
             {nil, :error, %{}, 0}

    assert {Roost.delete(name, 1), Roost.delete_where(name, & &1), Roost.sync(name)} ==
             {:ok, 0, :ok}

    assert name in Roost.caches() and Roost.caches() == Enum.sort(Roost.caches())
    Roost.stop_cache(name)
  end
end
