defmodule Roost.HidingTest do
  # What a clustered cache does with its entries while a lost writer may still return.
  use Roost.Case, async: true

  test "hidden entries are gone to every call, and come back with their deadlines" do
    for cache <- each_atomic_cache() do
      fill(cache, [:lasting, :deleted, :replaced])
      fill(cache, [:brief], ttl: 1_000)
      fill(cache, [:tagged], ttl: 5_000, tags: [:tag])
      fill(cache, [:untagged], tags: [:other])
      :ok = :roost_nif.hiding(cache, :hide)
      assert {Roost.size(cache), Roost.stats(cache).entries, keys(cache)} == {0, 0, []}

      Roost.delete(cache, :deleted)
      Roost.delete_tag(cache, :other)
      assert Roost.put_new(cache, :replaced, :new) == :ok
      advance(cache, 2_000)
      :roost_nif.sweep()
      :ok = :roost_nif.hiding(cache, :reveal)

      assert keys(cache) == [:lasting, :replaced, :tagged]
      assert Roost.get(cache, :replaced) == :new

      assert {Roost.ttl(cache, :lasting), Roost.ttl(cache, :tagged)} ==
               {{:ok, :infinity}, {:ok, 3_000}}
    end
  end

  test "hidden entries make room first, and the rest are discarded as deleted" do
    cache = fill(frozen_cache(max_entries: 10, notify: self()), 1..10)
    :ok = :roost_nif.hiding(cache, :hide)
    fill(cache, 11..15)
    :ok = :roost_nif.hiding(cache, :discard)
    :ok = :roost_nif.hiding(cache, :reveal)

    assert {keys(cache), Roost.size(cache)} == {Enum.to_list(11..15), 5}
    assert_receive {:roost, ^cache, [{:deleted, _key, _value} | _]}
  end

  test "a load that began before is not stored" do
    cache = frozen_cache()
    load = start_load(cache, :key)
    :ok = :roost_nif.hiding(cache, :hide)
    :ok = :roost_nif.hiding(cache, :reveal)

    assert finish(load, {:ok, :old}) == {:ok, :old}
    assert Roost.lookup(cache, :key) == :error
  end
end
