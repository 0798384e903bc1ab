defmodule Roost.DeleteWhereTest do
  use Roost.Case, async: true

  test "delete_where removes keys and their loads, and counts the entries" do
    for cache <- each_cache() do
      fill(cache, 1..5_000)
      [doomed, spared] = for key <- [-2, -1], do: start_load(cache, key)
      assert Roost.delete_where(cache, &(rem(&1, 2) == 0)) == 2_500
      Enum.each([doomed, spared], &finish(&1, {:ok, 1}))
      assert Enum.sort(Roost.keys(cache)) == Enum.to_list(-1..5_000//2)
    end
  end
end
