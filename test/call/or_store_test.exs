defmodule Roost.OrStoreTest do
  use Roost.Case, async: true

  test "get_or_store stores nil only for nil_ttl, and each language has its own nil" do
    for cache <- each_cache(ttl: 1_000) do
      assert Roost.get_or_store(cache, 1, fn -> nil end) == nil
      assert :roost.get_or_store(cache, 2, fn -> :undefined end) == :undefined
      Roost.get_or_store(cache, 3, fn -> nil end, nil_ttl: 50, tags: [:tag])
      Roost.get_or_store(cache, 4, fn -> {:ignore, :bare} end, nil_ttl: 50)
      :roost.get_or_store(cache, 5, fn -> nil end, 70)
      assert contents(cache) == %{3 => nil, 4 => {:ignore, :bare}, 5 => nil}
      assert Enum.map(3..5, &Roost.ttl(cache, &1)) == [ok: 50, ok: 1_000, ok: 70]
    end
  end

  test "fetch! and get_or_store raise with the reason, and show only its shape" do
    cache = Roost.new()

    error =
      assert_raise Roost.Error, fn ->
        Roost.fetch!(cache, 1, fn -> {:error, {:denied, "secret"}} end)
      end

    assert {error.reason, Exception.message(error)} ==
             {{:denied, "secret"}, "could not fetch the key: {:denied, _}"}

    start_load(cache, 2)

    assert %{reason: :timeout} =
             catch_error(Roost.get_or_store(cache, 2, fn -> 1 end, timeout: 0))

    assert catch_error(:roost.get_or_store(cache, 2, fn -> 1 end, timeout: 0)) ==
             {:fetch_failed, :timeout}
  end
end
