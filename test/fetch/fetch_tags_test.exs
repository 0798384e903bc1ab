defmodule Roost.FetchTagsTest do
  use Roost.Case, async: true

  test "a loader's tags are added to those of the fetch, with or without a ttl" do
    for ttl <- [[], [ttl: 60_000]], tag <- [:of_fetch, :of_loader] do
      cache = frozen_cache()
      loader = fn -> {:ok, :value, [tags: [:of_loader]] ++ ttl} end
      Roost.fetch(cache, :key, loader, tags: [:of_fetch])
      assert keys(cache) == [:key]
      Roost.delete_tag(cache, tag)
      assert keys(cache) == []
    end
  end
end
