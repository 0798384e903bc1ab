defmodule Roost.RefreshWaitTest do
  use Roost.Case, async: true

  @moduletag :capture_log

  defmodule Cache do
    use Roost, refresh_after: 0
  end

  @wait [refresh: :wait]

  defp stale_caches(keys \\ [:key]) do
    for cache <- each_cache(ttl: 100_000, refresh_after: 100),
        do: tap(fill(cache, keys, tags: [:tag]), &advance(&1, 101))
  end

  defp ask(cache, result, options \\ []),
    do: Roost.fetch(cache, :key, fn -> result end, options ++ @wait)

  test "the caller loads and gets the new value, while others get the old one" do
    for cache <- stale_caches() do
      caller = start_load(cache, :key, @wait)

      for options <- [@wait, []],
          do: assert(Roost.fetch(cache, :key, paused_loader(), options) == {:ok, :key})

      assert finish(caller, {:ok, :new}) == {:ok, :new}
      assert {Roost.ttl(cache, :key), leases(cache)} == {{:ok, 100_000}, 0}
      assert ask(cache, {:ok, :not_due}) == {:ok, :new}
      refute_received {:loading, _, _}
    end
  end

  test "with refresh_after 0 every call asks the source, and only a miss gets its error" do
    for cache <- each_cache(refresh_after: 0) do
      assert ask(cache, {:error, :down}) == {:error, :down}
      for n <- 1..3, do: assert(ask(cache, {:ok, n}) == {:ok, n})
      assert ask(cache, {:error, :down}) == {:ok, 3}
    end
  end

  test "a failure of any kind gives the old value, and is counted" do
    for loader <- [
          fn -> {:error, :down} end,
          fn -> raise "down" end,
          fn -> exit(:down) end,
          fn -> :no_result end
        ],
        cache <- stale_caches() do
      assert Roost.fetch(cache, :key, loader, @wait) == {:ok, :key}
      assert %{load_failures: 1, hits: 1, misses: 0} = Roost.stats(cache)
      assert {Roost.ttl(cache, :key), leases(cache)} == {{:ok, 99_899}, 0}
      assert Process.info(self(), [:messages]) == [messages: []]
    end
  end

  test "a crash that the caller never sees is logged" do
    cache = fill(Roost.new(refresh_after: 0), [:key])

    assert ExUnit.CaptureLog.capture_log(fn ->
             Roost.fetch(cache, :key, fn -> exit(:unseen_by_its_caller) end, @wait)
             :sys.get_state(:roost_refresher)
           end) =~ "a reload crashed with exit :unseen_by_its_caller"
  end

  test "failures back off, and a success ends that" do
    for cache <- stale_caches() do
      for wait <- [100, 200, 400] do
        assert ask(cache, {:error, :down}) == {:ok, :key}
        advance(cache, wait - 1)
        assert ask(cache, {:ok, :too_soon}) == {:ok, :key}
        advance(cache, 2)
      end

      assert ask(cache, {:ok, 1}) == {:ok, 1}
      assert ask(cache, {:ok, 2}, refresh_after: 0) == {:ok, 2}
      assert Roost.stats(cache).load_failures == 3
    end
  end

  test "a removal during the load wins: nothing is stored, and no old value is served" do
    for remove <- [&Roost.delete(&1, :key), &Roost.delete_tag(&1, :tag), &Roost.clear/1],
        result <- [{:ok, :new}, {:error, :down}],
        cache <- stale_caches() do
      caller = start_load(cache, :key, @wait)
      :ok = remove.(cache)
      assert finish(caller, result) == result
      assert {Roost.lookup(cache, :key), leases(cache)} == {:error, 0}
    end
  end

  test "a write during the load wins, and is what a failure falls back on" do
    for {result, got} <- [{{:ok, :new}, :new}, {{:error, :down}, :written}],
        cache <- stale_caches() do
      caller = start_load(cache, :key, @wait)
      Roost.put(cache, :key, :written)
      assert finish(caller, result) == {:ok, got}
      assert Roost.get(cache, :key) == :written
    end
  end

  test "a value that expires during the load is not served, and later callers share the load" do
    for result <- [{:ok, :new}, {:error, :down}], cache <- stale_caches() do
      caller = start_load(cache, :key, @wait)
      advance(cache, 100_000)
      waiters = start_waiters(cache, :key, 2, @wait)
      resume(caller, result)
      assert shared_outcome([caller | waiters]) == result
    end
  end

  test "a row that the source has lost is removed" do
    for cache <- stale_caches() do
      assert ask(cache, {:ignore, nil}) == {:ok, nil}
      assert Roost.lookup(cache, :key) == :error
    end
  end

  test "a caller that is killed in its load does not stop later reloads" do
    caches = stale_caches()
    for cache <- caches, do: kill(start_load(cache, :key, @wait))

    for cache <- caches do
      eventually(fn -> advance(cache, 1) && ask(cache, {:ok, :new}) == {:ok, :new} end)
      assert %{abandoned_loads: 1} = Roost.stats(cache)
    end
  end

  test "a caller that hangs in its load holds the key for its timeout" do
    for cache <- stale_caches() do
      hung = start_load(cache, :key, [timeout: 5_000] ++ @wait)
      assert ask(cache, {:ok, :too_soon}) == {:ok, :key}
      advance(cache, 5_001)
      assert ask(cache, {:ok, :new}) == {:ok, :new}
      assert finish(hung, {:ok, :late}) == {:ok, :late}
      assert Roost.get(cache, :key) == :new
    end
  end

  test "a loader that fetches its own key gets the old value" do
    for cache <- stale_caches() do
      loader = fn -> {:ok, {:from, ask(cache, {:ok, :inner})}} end
      assert Roost.fetch(cache, :key, loader, @wait) == {:ok, {:from, {:ok, :key}}}
    end
  end

  test "a batch loads what is missing, reloads what is due, and falls back on the old values" do
    for {reloaded, expected} <- [
          {{:ok, %{1 => :new}}, %{1 => :new, 3 => 3, 4 => :new}},
          {{:error, :down}, %{1 => 1, 2 => 2, 3 => 3, 4 => :new}}
        ],
        cache <- stale_caches([1, 2]) do
      loader = &Map.fetch!(%{[4] => {:ok, %{4 => :new}}, [1, 2] => reloaded}, Enum.sort(&1))
      assert Roost.fetch_many(fill(cache, [3]), [1, 2, 3, 4, 1], loader, @wait) == {:ok, expected}
      assert contents(cache) == expected
    end
  end

  test "it works in a cache module and a sandbox; disabled or in defer there is no old value" do
    start_supervised!({Cache, sandbox: true})

    for cache <- [Cache, Roost.new(enabled: false, refresh_after: 0)] do
      assert {ask(cache, {:ok, 1}), ask(cache, {:error, :down})} == {{:ok, 1}, {:error, :down}}
    end

    Roost.Sandbox.checkout(Cache)
    for n <- 1..2, do: assert(Cache.get_or_store(:key, fn -> n end, @wait) == n)
    assert Cache.defer(fn -> ask(Cache, {:error, :down}) end) == {:error, :down}
    assert Cache.fetch(:key, fn -> {:error, :down} end, @wait) == {:ok, 2}
  end

  test "bad options are named" do
    cache = Roost.new()

    for {options, text} <- [
          {[refresh: :now], "option refresh"},
          {[refresh: :wait, detach: true], "refresh :wait contradicts detach"}
        ],
        call <- [:fetch, :get_or_store] do
      refused = fn -> apply(Roost, call, [cache, :key, fn -> flunk("it ran") end, options]) end
      assert Exception.message(assert_raise(ArgumentError, refused)) =~ text
    end
  end
end
