defmodule Roost.SlowSourceTest do
  use Roost.Case, async: true

  defp each_way(test),
    do: for(call <- [:fetch, :fetch_many], cache <- each_cache(), do: test.(call, cache))

  # Each is overdue by the time that the next starts.
  defp start_loads(call, cache, count) do
    for _ <- 1..count do
      advance(cache, 60_000)
      elem(start_load_by(call, cache, :key, timeout: 60_000), 0)
    end
  end

  test "an overdue result is stored, frees later loads' waiters, and gives way to a newer one" do
    each_way(fn call, cache ->
      [first, second, third] = start_loads(call, cache, 3)
      waiters = start_waiters(cache, :key, 2)
      assert finish(first, :first) == {:ok, :first}
      assert {shared_outcome(waiters), contents(cache)} == {{:ok, :first}, %{key: :first}}

      finish(third, :third)
      assert finish(second, :second) == {:ok, :second}
      assert {contents(cache), leases(cache)} == {%{key: :third}, 0}
    end)
  end

  test "an overdue result never beats a write, a delete or word that the row is gone" do
    for {change, left} <- [
          {&Roost.put(&1, :key, :put), %{key: :put}},
          {&Roost.delete(&1, :key), %{}},
          {&Roost.clear/1, %{}},
          {&Roost.fetch(&1, :key, fn -> {:ignore, nil} end), %{}},
          {&Roost.fetch_many(&1, [:key], fn _ -> {:ok, %{}} end), %{}},
          {&Roost.fetch(&1, :key, fn -> {Roost.delete_tag(&1, :t), 1, tags: [:t]} end), %{}},
          {&Roost.fetch(&1, :key, fn -> {:error, :down} end), %{key: :late}}
        ] do
      each_way(fn call, cache ->
        loads = start_loads(call, cache, 2)
        advance(cache, 60_000)
        change.(cache)
        Enum.each(loads, &finish(&1, :late))
        assert {contents(cache), leases(cache)} == {left, 0}
      end)
    end
  end

  test "a load whose caller is killed is counted" do
    each_way(fn call, cache ->
      [caller] = start_loads(call, cache, 1)
      kill(caller)
      eventually(fn -> fetch_by(call, cache, :key, & &1, []) end)
      assert Roost.stats(cache).abandoned_loads == 1
    end)
  end

  describe "detach" do
    test "loads once, though its callers are killed or time out" do
      each_way(fn call, cache ->
        options = [detach: true, timeout: 60_000]
        {caller, worker} = start_load_by(call, cache, :key, options)
        kill(caller)

        assert fetch_by(call, cache, :key, forbidden_loader(), detach: true, timeout: 1) ==
                 {:error, :timeout}

        waiters = start_waiters(cache, :key, 3, options)
        resume(worker, :loaded)
        assert shared_outcome(waiters) == {:ok, :loaded}
        assert %{loads: 1, abandoned_loads: 0, misses: 5} = Roost.stats(cache)
      end)
    end

    test "ends the wait of the caller that started the load, which goes on" do
      each_way(fn call, cache ->
        # A partitioned fetch does not store if its owner takes longer than this to answer.
        timeout = if is_atom(cache), do: 1000, else: 1
        {caller, worker} = start_load_by(call, cache, :key, detach: true, timeout: timeout)
        assert outcome(caller) == {:error, :timeout}
        resume(worker, :late)
        eventually(fn -> contents(cache) == %{key: :late} end)
      end)
    end

    test "passes on a crash, the callers and the log metadata, and leaves no message" do
      Logger.metadata(request: 9)

      each_way(fn call, cache ->
        assert catch_throw(fetch_by(call, cache, :key, &throw/1, detach: true)) == :key
        context = fn _ -> {Process.get(:"$callers"), Logger.metadata()} end

        assert fetch_by(call, cache, :key, context, detach: true) ==
                 {:ok, {[self()], [request: 9]}}

        refute_received _
      end)
    end

    @tag :capture_log
    test "loads again if its process is killed, but not for ever" do
      each_way(fn call, cache ->
        {caller, worker} = start_load_by(call, cache, :key, detach: true)
        kill(worker)
        assert_receive {:loading, heir, :key}
        resume(heir, 1)
        assert outcome(caller) == {:ok, 1}

        assert catch_exit(
                 fetch_by(call, cache, :other, fn _ -> Process.exit(self(), :kill) end,
                   detach: true
                 )
               ) == :killed
      end)
    end

    test "finds a cycle through its process" do
      for cache <- each_cache(), outer <- [true, false] do
        own = fn -> Roost.fetch(cache, :a, forbidden_loader(), detach: true) end

        assert Roost.fetch(cache, :a, fn -> Roost.fetch(cache, :b, own, detach: true) end,
                 detach: outer
               ) == {:error, :cycle}
      end
    end
  end

  test "a tag with a reference or a fun is known again after its deletion" do
    for tag <- [{:request, make_ref()}, {&Enum.map/2}, fn -> self() end] do
      each_way(fn call, cache ->
        {caller, _} = start_load_by(call, cache, :key, tags: [tag])
        Roost.delete_tag(cache, tag)
        Roost.put(cache, make_ref(), 1)
        finish(caller, :stale)
        assert Roost.lookup(cache, :key) == :error
      end)
    end
  end

  test "second_miss admits a key with a reference at its second miss" do
    cache = Roost.new(admit: :second_miss, max_entries: 100_000)
    keys = for _ <- 1..500, do: {:session, make_ref()}
    Enum.each(keys, &Roost.fetch(cache, &1, fn -> {:ok, 1} end))
    assert Roost.size(cache) < 10
    Enum.each(keys, &Roost.fetch(cache, &1, fn -> {:ok, 1} end))
    assert Roost.size(cache) > 490
  end

  test "the deletion of other tags, however many, discards no load" do
    for {own, left} <- [{:other, [:key]}, {:own, []}] do
      cache = Roost.new()
      caller = start_load(cache, :key, tags: [:own])
      for tag <- Enum.concat([own], 1..100_000), do: Roost.delete_tag(cache, tag)
      :roost_nif.sweep()
      finish(caller, {:ok, 1})
      assert keys(cache) == left
    end
  end

  test "fetches inside a loader take work in proportion to their number" do
    batch = fn cache, count ->
      inner = fn key -> {key, Roost.fetch(cache, {:inner, key}, &{:ok, &1})} end
      Roost.fetch_many(cache, Enum.to_list(1..count), &{:ok, Map.new(&1, inner)})
    end

    for run <- [batch, &nest/2] do
      [few, many] =
        for count <- [1_000, 10_000], do: reductions_of(fn -> run.(Roost.new(), count) end)

      assert many < 20 * few
    end
  end

  # Collecting garbage costs reductions too, and other tests can cause it, so this takes the least
  # of three.
  defp reductions_of(fetch) do
    count = fn ->
      Process.flag(:min_heap_size, 4_000_000)
      :erlang.garbage_collect()
      {:reductions, before} = Process.info(self(), :reductions)
      assert {:ok, _} = fetch.()
      elem(Process.info(self(), :reductions), 1) - before
    end

    Enum.min(for _ <- 1..3, do: Task.await(Task.async(count), :infinity))
  end

  defp nest(_cache, 0), do: {:ok, 0}
  defp nest(cache, depth), do: Roost.fetch(cache, depth, fn -> nest(cache, depth - 1) end)

  test "a large batch that fetches one of its own keys is a cycle" do
    cache = Roost.new()
    loader = fn _ -> Roost.delete(cache, 7) && Roost.fetch(cache, 7, forbidden_loader()) end
    assert Roost.fetch_many(cache, Enum.to_list(1..500), loader) == {:error, :cycle}
    assert for(table <- :ets.all(), :ets.info(table, :owner) == self(), do: table) == []
  end
end
