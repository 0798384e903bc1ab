defmodule Roost.ReloadTagsTest do
  use Roost.Case, async: true

  # Starts a reload of an entry with these tags, and gives a function that ends it.
  defp start_reload(cache, tags, options) do
    :ok = Roost.put(cache, :key, :old, ttl: 1_000, tags: tags)
    caller = start_fetch(cache, :key, [refresh_after: 0] ++ options)
    assert_receive {:loading, loader, :key}

    fn result ->
      monitor = Process.monitor(loader)
      resume(loader, result)
      assert {:ok, _} = outcome(caller)
      assert_receive {:DOWN, ^monitor, _, _, :normal}
    end
  end

  defp has_tag?(cache, tag) do
    assert Roost.get(cache, :key) == :new
    :ok = Roost.delete_tag(cache, tag)
    Roost.lookup(cache, :key) == :error
  end

  test "a reload keeps the entry's tags, and adds those of the fetch and of the loader" do
    for cache <- each_cache(), refresh <- [:background, :wait] do
      start_reload(cache, [:old], refresh: refresh).({:ok, :new})
      assert has_tag?(cache, :old)

      for tag <- [:old, :fetch, :loader, :other] do
        end_reload = start_reload(cache, [:old], refresh: refresh, tags: [:fetch])
        end_reload.({:ok, :new, tags: [:loader]})
        assert has_tag?(cache, tag) == (tag != :other)
      end
    end
  end

  test "it keeps them even if the old value expires meanwhile, and delete_tag then still wins" do
    for cache <- each_cache() do
      end_reload = start_reload(cache, [:old], [])
      advance(cache, 1_000)
      Roost.purge(cache)
      end_reload.({:ok, :new})
      assert has_tag?(cache, :old)

      end_reload = start_reload(cache, [:old], [])
      advance(cache, 1_000)
      Roost.purge(cache)
      Roost.delete_tag(cache, :old)
      end_reload.({:ok, :new})
      assert Roost.lookup(cache, :key) == :error
    end
  end

  test "tags do not pile up: a repeated one takes no room, and new ones push out the oldest" do
    cache = Roost.new(refresh_after: 0)
    reload = &Roost.fetch(cache, :key, fn -> {:ok, :new} end, refresh: :wait, tags: &1)
    sizes = for _ <- 1..5, do: reload.([:same]) && Roost.stats(cache).bytes
    assert [_] = Enum.uniq(sizes)

    reload.(Enum.to_list(1..1_023))
    reload.([:newest])
    refute has_tag?(cache, :same)
    assert has_tag?(cache, 1_023)
  end
end
