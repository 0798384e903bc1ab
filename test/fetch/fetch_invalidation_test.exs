defmodule Roost.FetchInvalidationTest do
  use Roost.Case, async: true

  @tagged [tags: [:tag]]

  for {call, args} <- [delete: [:key], take: [:key], delete_many: [[:key]], clear: []] do
    test "after #{call}, the load goes to those already waiting, and a later fetch loads anew" do
      assert_superseded([], &apply(Roost, unquote(call), [&1 | unquote(args)]))
    end
  end

  test "delete_tag does the same to a load whose fetch gave the tag" do
    assert_superseded(@tagged, &Roost.delete_tag(&1, :tag))
  end

  test "so does a write that stores nothing" do
    assert_superseded([], &Roost.put(&1, :key, 2, 0))
    assert_superseded([], &Roost.put(&1, :key, bytes(20_000)))
  end

  defp assert_superseded(options, invalidate) do
    for first_to_end <- [:old, :new] do
      cache = Roost.new(max_bytes: 10_000)
      old = start_load(cache, :key, options)
      waiters = start_waiters(cache, :key, 3)
      invalidate.(cache)
      new = start_load(cache, :key, options)
      later = start_waiters(cache, :key, 3)

      if first_to_end == :old do
        assert finish(old, {:ok, 1}) == {:ok, 1}
        assert keys(cache) == []
        assert finish(new, {:ok, 2}) == {:ok, 2}
      else
        assert {finish(new, {:ok, 2}), finish(old, {:ok, 1})} == {{:ok, 2}, {:ok, 1}}
      end

      assert {shared_outcome(waiters), shared_outcome(later)} == {{:ok, 1}, {:ok, 2}}
      assert {contents(cache), leases(cache)} == {%{key: 2}, 0}
    end
  end

  test "any write during a load wins" do
    for write <- [
          &Roost.put(&1, :key, 2),
          &Roost.put_new(&1, :key, 2),
          &Roost.put_many(&1, key: 2),
          &Roost.push(&1, :key, 2),
          &Roost.incr(&1, :key, 2),
          &Roost.update(&1, :key, 1, fn n -> n + 1 end)
        ] do
      cache = Roost.new()
      loader = start_load(cache, :key)
      waiters = start_waiters(cache, :key, 3)
      write.(cache)
      assert Roost.fetch(cache, :key, forbidden_loader()) == {:ok, 2}
      resume(loader, {:ok, 1})
      assert shared_outcome([loader | waiters]) == {:ok, 1}
      assert contents(cache) == %{key: 2}
    end
  end

  test "a write wins even if it is evicted before the load ends" do
    cache = Roost.new(max_entries: 1)
    loader = start_load(cache, :key)
    fill(cache, [:key, :other])
    assert finish(loader, {:ok, 1}) == {:ok, 1}
    assert keys(cache) == [:other]
  end

  test "a value that its loader tags is not stored, or given to later callers, after delete_tag" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    early = start_waiters(cache, :key, 3)
    Roost.delete_tag(cache, :tag)
    [late] = start_waiters(cache, :key, 1)

    resume(loader, {:ok, 1, @tagged})
    assert shared_outcome([loader | early]) == {:ok, 1}
    assert_receive {:loading, ^late, :key}
    assert keys(cache) == []
    assert finish(late, {:ok, 2, @tagged}) == {:ok, 2}
    assert contents(cache) == %{key: 2}
  end

  test "a deleted tag is not forgotten among thousands of others" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    for tag <- [:tag | Enum.to_list(1..5_000)], do: Roost.delete_tag(cache, tag)
    assert finish(loader, {:ok, 1, @tagged}) == {:ok, 1}
    assert keys(cache) == []
  end

  test "other keys and other tags leave a load alone" do
    cache = Roost.new()
    Roost.delete_tag(cache, :tag)
    loader = start_load(cache, :key, @tagged)
    Roost.delete_many(fill(cache, 1..100), Enum.to_list(1..100))
    Roost.delete_tag(cache, :other)
    late = start_waiters(cache, :key, 3)
    resume(loader, {:ok, 1, tags: [:own]})
    assert shared_outcome([loader | late]) == {:ok, 1}
    assert contents(cache) == %{key: 1}
  end

  test "the waiters of an invalidated load that dies take the newer value" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    waiters = start_waiters(cache, :key, 10)
    Roost.put(cache, :key, 2)
    kill(loader)
    assert shared_outcome(waiters) == {:ok, 2}
  end

  test "an heir's load can be invalidated too" do
    cache = Roost.new()
    loader = start_load(cache, :key)
    [heir] = start_waiters(cache, :key, 1)
    kill(loader)
    assert_receive {:loading, ^heir, :key}
    Roost.delete(cache, :key)
    assert finish(heir, {:ok, 1}) == {:ok, 1}
    assert keys(cache) == []
  end
end
