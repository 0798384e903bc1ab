defmodule Roost.DeferTest do
  use Roost.Case, async: true

  defp elsewhere(fun), do: Task.await(Task.async(fun))

  test "a value that is rolled back is seen by nobody else" do
    for cache <- each_cache(), call <- [:fetch, :fetch_many] do
      fill(cache, [:row])

      transaction = fn ->
        assert fetch_by(call, cache, :row, fn _ -> :uncommitted end, []) == {:ok, :uncommitted}
        Roost.delete(cache, :row)

        assert Roost.get_or_store(cache, :row, fn -> :uncommitted end, detach: true) ==
                 :uncommitted

        assert elsewhere(fn -> Roost.lookup(cache, :row) end) == :error
        throw(:rollback)
      end

      assert catch_throw(Roost.defer(transaction)) == :rollback
      assert {contents(cache), leases(cache)} == {%{}, 0}
    end
  end

  test "an old row that another loads before the commit does not stay" do
    removals = [
      &Roost.delete(&1, :row),
      &Roost.take(&1, :row),
      &Roost.expire(&1, :row, 0),
      &Roost.delete_many(&1, [:row]),
      &Roost.delete_tag(&1, :tag),
      &Roost.clear/1,
      &Roost.delete_where(&1, fn key -> key == :row end),
      &Roost.compute(&1, :row, fn _ -> :delete end)
    ]

    for cache <- each_atomic_cache(), remove <- removals do
      fill(cache, [:row], tags: [:tag])

      assert Roost.defer(fn ->
               Roost.defer(fn -> remove.(cache) end)
               assert keys(cache) == []
               elsewhere(fn -> Roost.fetch(cache, :row, fn -> {:ok, :old} end, tags: [:tag]) end)
             end) == {:ok, :old}

      assert keys(cache) == []
    end
  end

  test "nobody waits for a deferred load, so none gets its rollback" do
    cache = Roost.new()
    loader = paused_loader()
    deferred = start_caller(fn -> Roost.defer(fn -> Roost.fetch(cache, :row, loader) end) end)
    assert_receive {:loading, ^deferred, :row}
    assert Roost.fetch(cache, :row, fn -> {:ok, :committed} end) == {:ok, :committed}
    assert {:caught, :throw, :rollback, _} = finish(deferred, fn -> throw(:rollback) end)
  end

  test "a cache that has stopped keeps no other removal from being repeated" do
    [kept, stopped] = [Roost.new(), Roost.new()]

    Roost.defer(fn ->
      Enum.each([stopped, kept, stopped], &Roost.clear/1) && Roost.stop_cache(stopped)
      elsewhere(fn -> fill(kept, [1]) end)
    end)

    assert {keys(kept), Roost.get_or_store(kept, 1, fn -> 2 end), keys(kept)} == {[], 2, [1]}
  end

  test "only the last run of a compute says whether its key is removed again" do
    for cache <- each_cache() do
      Roost.put(cache, :lock, :mine)

      release = fn
        {:ok, :mine} -> elsewhere(fn -> Roost.put(cache, :lock, :theirs) end) && :delete
        {:ok, :theirs} -> :keep
      end

      assert Roost.defer(fn -> Roost.compute(cache, :lock, release) end) == {:ok, :theirs}
      assert contents(cache) == %{lock: :theirs}
    end
  end

  test "a repeated removal that fails is logged, and changes neither the result nor the others" do
    in_new_vm(fn ->
      forward_logs()
      {:ok, _} = Roost.start_cache(:gone)
      other = Roost.new()

      transaction = fn ->
        Roost.delete(other, :row)
        Roost.delete(:gone, :secret)
        Roost.stop_cache(:gone)
        elsewhere(fn -> fill(other, [:row]) end)
        :committed
      end

      assert {Roost.defer(transaction), contents(other)} == {:committed, %{}}
      assert_received {:logged, %{level: :error, msg: {format, args}}}
      assert to_string(:io_lib.format(format, args)) =~ ":gone may hold a stale value"
    end)
  end
end
