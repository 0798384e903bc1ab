defmodule Roost.ReloadTest do
  # Reloads under every policy and cluster mode.
  use Roost.Case, async: true

  defp stale_caches(keys, options \\ []) do
    for cache <- each_cache([ttl: 100_000, refresh_after: 50] ++ options),
        do: tap(fill(cache, keys), &advance(&1, 51))
  end

  defp start_reload(cache, keys) do
    assert {:ok, _} = Roost.fetch_many(cache, keys, paused_loader(), timeout: :infinity)
    assert_receive {:loading, worker, loading}
    assert Enum.sort(loading) == keys
    worker
  end

  defp end_reload(worker, result) do
    monitor = Process.monitor(worker)
    resume(worker, result)
    assert_receive {:DOWN, ^monitor, _, _, :normal}
  end

  test "the stale keys of a batch are reloaded in one call" do
    keys = Enum.to_list(1..500)

    for cache <- stale_caches(keys) do
      end_reload(start_reload(cache, keys), {:ok, Map.new(keys, &{&1, :new})})
      assert Enum.uniq(Map.values(contents(cache))) == [:new]
      refute_received {:loading, _, _}
    end
  end

  test "a key that expires while a reload omits it is left out of the next batch" do
    for cache <- stale_caches([1, 2]) do
      advance(fill(cache, [2], 100), 51)
      worker = start_reload(cache, [1, 2])
      advance(cache, 50)

      caller =
        joining(cache, 1, fn ->
          start_caller(fn -> Roost.fetch_many(cache, [1, 2], fn _ -> {:ok, %{}} end) end)
        end)

      resume(worker, {:ok, %{1 => :new}})
      assert outcome(caller) == {:ok, %{1 => 1}}
    end
  end

  test "a row that the source has lost is removed, and one that it fails on is kept" do
    for {result, left} <- [
          {{:ok, %{1 => 1}}, [1]},
          {{:ignore, %{1 => 1}}, []},
          {{:error, :down}, [1, 2]}
        ],
        cache <- stale_caches([1, 2]) do
      end_reload(start_reload(cache, [1, 2]), result)
      assert keys(cache) == left
    end

    for cache <- stale_caches([1]) do
      assert Roost.fetch(cache, 1, fn -> {:ignore, nil} end) == {:ok, 1}
      eventually(fn -> keys(cache) == [] end)
    end
  end

  test "more time cancels no reload, and less time binds the reloaded value" do
    for {given, left} <- [{200_000, {:ok, 100_000}}, {500, {:ok, 500}}, {0, :error}],
        cache <- stale_caches([1]) do
      worker = start_reload(cache, [1])
      assert Roost.expire(cache, 1, given) == :ok
      end_reload(worker, {:ok, %{1 => :new}})
      assert {Roost.ttl(cache, 1), Roost.get(cache, 1, :new)} == {left, :new}
    end
  end

  test "a float is a share of the entry's own lifetime, and a call overrides the cache" do
    for cache <- each_cache(refresh_after: 0.75) do
      {:ok, :old} = Roost.fetch(cache, :token, fn -> {:ok, :old, ttl: 1_000} end)
      advance(fill(cache, [:lasting]), 750)
      assert Roost.fetch(cache, :token, paused_loader()) == {:ok, :old}
      advance(cache, 1)
      assert Roost.fetch(cache, :token, paused_loader(), refresh_after: :infinity) == {:ok, :old}
      assert Roost.fetch(cache, :lasting, paused_loader()) == {:ok, :lasting}
      assert leases(cache) == 0
      assert Roost.fetch(cache, :token, fn -> {:ok, :new} end) == {:ok, :old}
      eventually(fn -> Roost.get(cache, :token) == :new end)
    end
  end

  test "with detach, a reload that outlasts its timeout is stored" do
    for cache <- stale_caches([1]) do
      Roost.fetch(cache, 1, paused_loader(), timeout: 0, detach: true)
      assert_receive {:loading, worker, 1}
      end_reload(worker, {:ok, :new})
      assert contents(cache) == %{1 => :new}
    end
  end

  test "hung reloads in one cache stop none in another, and those not started are counted" do
    [hung, other | _] = stale_caches(1..70)
    for key <- 1..70, do: Roost.fetch(hung, key, paused_loader(), timeout: :infinity)
    for _ <- 1..64, do: assert_receive({:loading, _, _})
    assert Roost.stats(hung).skipped_reloads == 6
    for key <- 1..10, do: start_reload(other, [key])
  end

  test "a failure is logged once, with no key or value in it, and counted" do
    in_new_vm(fn ->
      forward_logs()

      for {loader, options, text, abandoned} <- [
            {&Map.fetch!(%{hash: "hunter2"}, &1), [], "a reload crashed with error {:badkey, _}",
             0},
            {fn -> %URI{userinfo: "hunter2"} end, [], "got: a %URI{} struct", 0},
            {fn -> raise "hunter2" end, [],
             "crashed with error RuntimeError\n    Roost.ReloadTest.", 0},
            {fn -> Process.exit(self(), {:boom, "hunter2"}) end, [],
             "crashed with exit {:boom, _}", 3},
            {paused_loader(), [timeout: 10], "a reload was cut off after 10 ms", 3}
          ] do
        keys = for n <- 1..3, do: "hunter2 #{n}"
        cache = tap(fill(frozen_cache(refresh_after: 50), keys), &advance(&1, 51))
        Enum.each(keys, &Roost.fetch(cache, &1, loader, options))

        eventually(fn ->
          match?(%{load_failures: 3, abandoned_loads: ^abandoned}, Roost.stats(cache))
        end)

        assert_receive {:logged, event}
        logged = to_string(:logger_formatter.format(event, %{single_line: false}))
        assert logged =~ text
        refute logged =~ "hunter2"
        :sys.get_state(:roost_refresher)
        refute_received {:logged, _}
      end
    end)
  end
end
