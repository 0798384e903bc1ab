defmodule Roost.InheritTest do
  use Roost.Case, async: true

  @tenant {__MODULE__.Repo, :org_id}

  defmodule Cache do
    use Roost, inherit: [{Roost.InheritTest.Repo, :org_id}]
  end

  setup do
    Process.put(@tenant, 7)
    Process.put(:flag, false)
    Process.put(:unlisted, true)
    :ok
  end

  defp seen(_key), do: Map.take(Map.new(Process.get()), [@tenant, :flag, :unset, :unlisted])

  # What the loader saw in each kind of load that runs in another process.
  defp seen_by_loaders(cache) do
    for call <- [:fetch, :fetch_many], detach <- [false, true] do
      Roost.put(cache, :key, :old)
      {:ok, :old} = fetch_by(call, cache, :key, &seen/1, refresh_after: 0, detach: detach)
      eventually(fn -> Roost.get(cache, :key) != :old end)
      {:ok, reloaded} = Roost.take(cache, :key)
      assert fetch_by(call, cache, :key, &seen/1, detach: true) == {:ok, reloaded}
      reloaded
    end
    |> Enum.uniq()
  end

  test "reloads and detached loads get the listed keys that their caller has, and no others" do
    for cache <- each_atomic_cache(inherit: [@tenant, :flag, :unset]),
        do: assert(seen_by_loaders(cache) == [%{@tenant => 7, flag: false}])

    assert seen_by_loaders(Roost.new(inherit: [])) == [%{}]
  end

  test "by default they get the whole dictionary" do
    for cache <- each_atomic_cache(),
        do: assert(seen_by_loaders(cache) == [%{@tenant => 7, flag: false, unlisted: true}])
  end

  test "they never get a checked-out connection, a random seed or the keys of OTP" do
    connection = {Ecto.Adapters.SQL, self()}
    Process.put(connection, :connection)
    Process.put(:"$process_label", :caller)
    :rand.uniform()
    test = self()

    for inherit <- [:all, [connection, @tenant]] do
      cache = fill(Roost.new(inherit: inherit), [:key])
      Roost.fetch(cache, :key, fn -> {:ok, send(test, Process.get_keys())} end, refresh_after: 0)
      assert_receive keys when is_list(keys)
      assert @tenant in keys
      assert Enum.filter([connection, :rand_seed, :"$process_label"], &(&1 in keys)) == []
    end
  end

  test "each load has its own caller's values, and changes none of them" do
    cache = Roost.new(inherit: [@tenant])
    swap = fn -> {:ok, Process.put(@tenant, :changed)} end

    in_parallel(1..20, fn tenant ->
      Process.put(@tenant, tenant)
      assert Roost.fetch(cache, tenant, swap, detach: true) == {:ok, tenant}
      assert Process.get(@tenant) == tenant
    end)
  end

  test "a loader hands them on to a load of its own, and has them again after it is killed" do
    cache = Roost.new(inherit: [@tenant])
    inner = fn -> fetch_by(:fetch, cache, :inner, &seen/1, detach: true) end
    assert Roost.fetch(cache, :outer, inner, detach: true) == {:ok, %{@tenant => 7}}

    pause = paused_loader()
    fetch = fn -> Roost.fetch(cache, :key, pause, detach: true) end
    caller = start_caller(fn -> Process.put(@tenant, 8) || fetch.() end)
    assert_receive {:loading, first, :key}
    kill(first)
    assert_receive {:loading, second, :key}
    resume(second, fn -> {:ok, seen(:key)} end)
    assert outcome(caller) == {:ok, %{@tenant => 8}}
  end

  test "a value too large to copy keeps a reload and a detached load in their caller" do
    cache = fill(Roost.new(inherit: [:huge]), [:key])
    Process.put(:huge, Enum.reduce(1..60, [], fn _, half -> [half | half] end))
    where = fn -> {:ok, self()} end
    reloaded = Roost.fetch(cache, :key, where, refresh_after: 0)
    detached = Roost.fetch(cache, :missing, where, detach: true)
    Process.delete(:huge)
    assert {reloaded, detached} == {{:ok, self()}, {:ok, self()}}
    assert contents(cache) == %{key: self(), missing: self()}
  end

  test "it works in a cache module and a sandbox; disabled or in defer the caller loads" do
    start_supervised!({Cache, sandbox: true})
    load = fn -> fetch_by(:fetch, Cache, :missing, &seen/1, detach: true) end
    assert load.() == {:ok, seen(:key)}
    Roost.Sandbox.checkout(Cache)
    assert Cache.defer(load) == {:ok, seen(:key)}
    assert seen_by_loaders(Cache) == [%{@tenant => 7}]
  end

  test "anything but a short list is refused" do
    for keys <- [:tenant, [:a | :b], [bytes(100_000)]] do
      error = assert_raise ArgumentError, fn -> Roost.new(inherit: keys) end
      assert Exception.message(error) =~ "a short list of keys of the process dictionary"
    end
  end
end
