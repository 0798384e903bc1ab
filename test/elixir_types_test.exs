defmodule Roost.ElixirTypesTest do
  use Roost.Case, async: true

  test "any enumerable serves as keys or pairs" do
    cache = Roost.new()
    assert Roost.put_many(cache, Stream.map(1..4, &{&1, &1})) == :ok
    assert Roost.delete_many(cache, MapSet.new([1])) == :ok
    assert Roost.get_many(cache, 1..3) == %{2 => 2, 3 => 3}
    assert Roost.fetch_many(cache, 3..4, forbidden_loader()) == {:ok, %{3 => 3, 4 => 4}}
  end

  # Elixir has the struct from 1.17.
  defp duration(fields) do
    zero = %{
      __struct__: Duration,
      year: 0,
      month: 0,
      week: 0,
      day: 0,
      hour: 0,
      minute: 0,
      second: 0,
      microsecond: {0, 0}
    }

    Map.merge(zero, Map.new(fields))
  end

  test "a Duration serves as a time" do
    cache = frozen_cache(ttl: duration(week: 1, second: 1))
    Roost.put(cache, 1, 1)
    Roost.put(cache, 2, 1, duration(minute: 2))

    Roost.fetch(cache, 3, fn -> {:ok, 1, ttl: duration(microsecond: {1_500, 6})} end,
      timeout: duration(second: 1)
    )

    Roost.expire(fill(cache, [4]), 4, duration(hour: 1))

    assert Enum.map(1..4, &Roost.ttl(cache, &1)) == [
             ok: 604_801_000,
             ok: 120_000,
             ok: 2,
             ok: 3_600_000
           ]

    assert_misuse("option ttl can't be a Duration of months or years, whose length varies", fn ->
      Roost.new(ttl: duration(month: 1))
    end)
  end
end
