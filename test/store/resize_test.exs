defmodule Roost.ResizeTest do
  use Roost.Case, async: true

  test "a history of a given size keeps its part of a new max_bytes" do
    resized = Roost.new(max_bytes: 1_000_000, history: 50_000)
    Roost.resize(resized, max_bytes: 500_000)
    born = Roost.new(max_bytes: 500_000, history: 50_000)
    assert Roost.size(fill(resized, 1_000..9_999)) == Roost.size(fill(born, 1_000..9_999))
  end

  test "shrinking removes expired entries before live ones" do
    for policy <- [:adaptive, :lru, :lfu] do
      cache = [policy: policy] |> frozen_cache() |> fill(1..100) |> fill(101..200, ttl: 10)
      for key <- 101..200, _ <- 1..3, do: Roost.get(cache, key)
      advance(cache, 10)
      Roost.resize(cache, max_entries: 100)
      assert keys(cache) == Enum.to_list(1..100)
    end
  end
end
