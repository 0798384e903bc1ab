defmodule Roost.RefreshTest do
  # One test changes a setting of the application.
  use Roost.Case, async: false

  @moduletag :capture_log

  setup do
    cache = fill(frozen_cache(ttl: 100_000), [:key])
    advance(cache, 51)
    %{cache: cache}
  end

  # The reload, if this starts one, announces itself by `label`.
  defp read(cache, label, options \\ []) do
    pause = paused_loader()
    Roost.fetch(cache, options[:key] || :key, fn -> pause.(label) end, fetch_options(options))
  end

  defp fetch_options(options),
    do: Keyword.delete(options, :key) ++ [refresh_after: 50, timeout: :infinity]

  # A paused reload holds the key, so this also shows that no earlier read started one.
  defp start_reload(cache, options \\ []) do
    label = make_ref()
    assert {:ok, _} = read(cache, label, options)
    assert_receive {:loading, reloader, announced}
    assert announced == label
    reloader
  end

  defp end_reload(cache, reloader, ending) do
    loads = Roost.stats(cache).loads
    if ending == :kill, do: kill(reloader), else: resume(reloader, ending)
    eventually(fn -> Roost.stats(cache).loads > loads end)
  end

  test "no reader blocks, one reload runs at a time, and its value is stored", %{cache: cache} do
    reloader = start_reload(cache)
    advance(cache, 200)
    assert Enum.uniq(in_parallel(1..100, &read(cache, &1))) == [{:ok, :key}]
    assert leases(cache) == 1
    end_reload(cache, reloader, {:ok, :new})
    assert Roost.ttl(cache, :key) == {:ok, 100_000}

    advance(cache, 50)
    assert read(cache, :not_older_yet) == {:ok, :new}
    advance(cache, 1)
    start_reload(cache)
  end

  test "a herd that finds an old value starts one reload", %{cache: cache} do
    loader = paused_loader()
    in_parallel(1..100, fn _ -> Roost.fetch(cache, :key, loader, refresh_after: 50) end)
    assert_receive {:loading, reloader, :key}
    end_reload(cache, reloader, {:ok, :new})
    refute_received {:loading, _, _}
    assert {Roost.stats(cache).loads, leases(cache)} == {1, 0}
  end

  test "a reload outlives its request, and has its callers and log metadata", %{cache: cache} do
    {loader, test} = {paused_loader(), self()}

    request =
      Task.async(fn ->
        Logger.metadata(request: 9)
        Roost.fetch(cache, :key, loader, refresh_after: 50)
        Process.sleep(:infinity)
      end)

    assert_receive {:loading, reloader, :key}
    Task.shutdown(request, :brutal_kill)
    end_reload(cache, reloader, fn -> {:ok, {Process.get(:"$callers"), Logger.metadata()}} end)
    assert Roost.get(cache, :key) == {[request.pid, test], [request: 9]}
  end

  test "a failed reload keeps the old value, and each retry waits twice as long", %{cache: cache} do
    endings = [{:error, :down}, fn -> raise "down" end, :kill, :no_valid_result]

    for {ending, wait} <- Enum.zip(endings, [50, 100, 200, 400]) do
      end_reload(cache, start_reload(cache), ending)
      advance(cache, wait - 1)
      assert read(cache, :too_early) == {:ok, :key}
      advance(cache, 1)
    end

    end_reload(cache, start_reload(cache), {:ok, :new})
    assert %{loads: 5, load_failures: 4} = Roost.stats(cache)
    assert {contents(cache), leases(cache)} == {%{key: :new}, 0}
  end

  test "back-off neither outlasts the ttl nor delays a load after it", %{cache: cache} do
    Roost.expire(cache, :key, 10)
    end_reload(cache, start_reload(cache), {:error, :down})
    advance(cache, 10)
    assert Roost.fetch(cache, :key, fn -> {:ok, :new} end, refresh_after: 50) == {:ok, :new}
  end

  test "a caller that misses during a reload shares it, or takes it over", %{cache: cache} do
    for ending <- [{:ok, :new}, :kill] do
      advance(fill(cache, [:key], 60), 51)
      reloader = start_reload(cache)
      advance(cache, 9)
      [waiter] = start_waiters(cache, :key, 1)
      if ending == :kill, do: kill(reloader), else: resume(reloader, ending)
      if ending == :kill, do: resume(waiter, {:ok, :new})
      assert outcome(waiter) == {:ok, :new}
      if ending == :kill, do: assert_received({:loading, ^waiter, :key})
    end
  end

  test "a write or delete during a reload wins", %{cache: cache} do
    for {invalidate, left} <- [
          {&Roost.put(&1, :key, :put), %{key: :put}},
          {&Roost.delete(&1, :key), %{}},
          {&Roost.delete_tag(&1, :tag), %{}},
          {&Roost.clear/1, %{}}
        ] do
      advance(fill(cache, [:key], tags: [:tag]), 51)
      reloader = start_reload(cache)
      invalidate.(cache)
      end_reload(cache, reloader, {:ok, :stale})
      assert contents(cache) == left
    end
  end

  test "only max_reloads run at once, and a later hit makes up for it", %{cache: cache} do
    eventually(fn ->
      Process.info(Process.whereis(:roost_refresher), :links) ==
        {:links, [Process.whereis(:roost_sup)]}
    end)

    put_setting(:max_reloads, 3)
    advance(fill(cache, 1..10), 51)
    [first | _] = for key <- 1..3, do: start_reload(cache, key: key)
    for key <- 4..10, do: assert(read(cache, :no_room, key: key) == {:ok, key})
    assert leases(cache) == 3

    end_reload(cache, first, {:ok, :new})
    eventually(fn -> read(cache, :room, key: 4) && leases(cache) == 3 end)
    assert_receive {:loading, _, :room}
  end

  test "a reload that hangs is ended at its timeout, and counts as failed", %{cache: cache} do
    assert read(cache, :hangs, timeout: 20) == {:ok, :key}
    eventually(fn -> Roost.stats(cache).load_failures == 1 end)
    assert contents(cache) == %{key: :key}
  end
end
