defmodule Roost.TagsTest do
  use Roost.Case, async: true

  test "delete_tag removes the entries that carry that very term" do
    tags = [1, 1.0, "1", {:user, 1}, %{a: 1}, make_ref(), fn -> :tag end]
    cache = Roost.new()
    for tag <- tags, do: Roost.put(cache, tag, 1, tags: [:shared, tag, tag])

    for {tag, index} <- Enum.with_index(tags, 1) do
      assert Roost.delete_tag(cache, tag) == :ok
      assert {Roost.lookup(cache, tag), Roost.size(cache)} == {:error, length(tags) - index}
    end
  end

  test "every kind of write can tag" do
    {cache, options} = {fill(Roost.new(), [:untagged]), [tags: [:tag]]}
    Roost.put_new(cache, 1, 1, options)
    Roost.put_many(cache, [{2, 2}], options)
    Roost.push(cache, 3, 3, options)
    Roost.incr(cache, 4, 4, options)
    Roost.update(cache, 5, 5, & &1, options)
    Roost.fetch(cache, 6, &{:ok, &1}, options)
    Roost.fetch(cache, 7, &{:ok, &1, options})
    Roost.fetch_many(cache, [8], fn _ -> {:ok, %{8 => 8}} end, options)
    assert Roost.size(cache) == 9
    Roost.delete_tag(cache, :tag)
    assert keys(cache) == [:untagged]
  end

  test "a put replaces the tags with the value" do
    cache = Roost.new() |> fill([:a, :b], tags: [:old]) |> fill([:a], tags: [:new]) |> fill([:b])
    Roost.delete_tag(cache, :old)
    assert keys(cache) == [:a, :b]
    Roost.delete_tag(cache, :new)
    assert keys(cache) == [:b]
  end

  test "a tag on many entries is deleted whole" do
    cache = Roost.new() |> fill(1..30_000, tags: [:many]) |> fill([0])
    Roost.delete_tag(cache, :many)
    assert keys(cache) == [0]
  end

  test "tags count toward max_bytes, and their room comes back on eviction" do
    charged = &Roost.stats(&1).bytes
    untagged = charged.(fill(Roost.new(policy: :lru), 1..100))
    cache = fill(Roost.new(max_entries: 100, policy: :lru), 101..5_000, tags: [bytes(100), :b])
    assert charged.(cache) > untagged + 100 * 100
    assert charged.(fill(cache, 1..100)) == untagged
  end
end
