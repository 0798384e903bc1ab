defmodule Roost.Nebulex.AdapterTest do
  use ExUnit.Case, async: true

  defmodule Cache do
    use Nebulex.Cache, otp_app: :roost_nebulex, adapter: Roost.Nebulex
  end

  defmodule Users do
    use Nebulex.Caching, cache: Cache

    @decorate cacheable(key: id, opts: [ttl: 60_000, tag: :users])
    def get(id) do
      send(self(), {:loaded, id})
      %{id: id}
    end

    @decorate cache_put(key: user.id)
    def save(user), do: user

    @decorate cache_evict(key: id)
    def delete(id), do: id

    @decorate cache_evict(query: [{{:entry, :_, :_, :_, :_, :users}, [], [true]}])
    def delete_all, do: :ok
  end

  defp start(opts \\ []), do: start_supervised!({Cache, opts})

  # Freezes Roost's clock, and moves it.
  defp advance(millis), do: :roost_nif.advance_clock(Cache, millis)

  test "the README's example runs" do
    readme = File.read!(Path.expand("../README.md", __DIR__))
    [[_, example]] = Regex.scan(~r/(?<!<!-- install -->\n)```elixir\n(.*?)```/s, readme)
    Code.eval_string(example)
  end

  test "a detached load is not inside its caller's transaction" do
    start()

    load = fn ->
      {:ok, {Cache.in_transaction?(), Cache.transaction(fn -> :ran end, retries: 1)}}
    end

    assert {:ok, {:ok, {{:ok, false}, {:error, %{reason: :transaction_aborted}}}}} =
             Cache.transaction(fn -> Roost.fetch(Roost.new(), :key, load, detach: true) end)
  end

  test "decorators load once, replace and evict" do
    start()
    assert Users.get(1) == %{id: 1} and Users.get(1) == %{id: 1}
    assert_received {:loaded, 1}
    refute_received {:loaded, 1}
    assert Cache.ttl!(1) in 1..60_000

    Users.save(%{id: 1, name: "Ada"})
    assert Users.get(1).name == "Ada"
    Users.delete(1)
    assert Cache.get!(1) == nil

    Users.get(2)
    Cache.put!(:other, 1)
    Users.delete_all()
    assert Cache.get_all!() == [other: 1]
  end

  test "the local adapter's bounds hold, and its tuning is ignored" do
    start(
      max_size: 10,
      allocated_memory: 1_000_000,
      backend: :shards,
      gc_memory_check_interval: 5
    )

    for key <- 1..100, do: Cache.put!(key, key)
    assert Cache.count_all!() == 10
    assert %{memory: %{total: 1_000_000}, stats: %{writes: 100, evictions: 90}} = Cache.info!()
    assert %{roost: %{entries: 10}, server: %{cache_name: Cache}} = Cache.info!([:roost, :server])
    assert_raise ArgumentError, fn -> Cache.info(:other) end
  end

  test "gc_interval drops what is not used" do
    start(gc_interval: 20)
    advance(0)
    Cache.put_all!(unused: 1, used: 1)
    advance(30)
    assert Cache.get!(:used) == 1
    advance(30)
    assert {Cache.get!(:unused), Cache.get!(:used)} == {nil, 1}
  end

  test "options that can't be honoured stop the start" do
    for opts <- [[backend_type: :bag], [max_size: 0], [roost: [cluster: :partition]]],
        do: assert({:error, _} = start_supervised({Cache, opts}))
  end

  test "a value that is too large is an error, and put_new_all takes back its writes" do
    start(roost: [max_bytes: 100_000])
    large = :binary.copy("x", 200_000)
    assert {:error, %Nebulex.Error{reason: :too_large}} = Cache.put(:a, large)
    assert {:error, %Nebulex.Error{reason: :too_large}} = Cache.put_all(a: large)
    assert {:error, %Nebulex.Error{reason: :too_large}} = Cache.put_new_all([{1, 1}, {2, large}])
    assert Cache.count_all!() == 0
  end

  test "an expired entry is absent for every write, and leaves unread" do
    start()
    advance(0)
    # Nebulex's clock can't be moved, but a lifetime of 0 is over at once.
    Cache.put_all!([a: 1, b: 1, c: 1, d: 1], ttl: 0)
    refute Cache.replace!(:a, 2) or Cache.expire!(:a, 1_000) or Cache.touch!(:a)
    assert Cache.put_new!(:b, 2) and Cache.incr!(:c) == 1
    assert Enum.sort(Cache.get_all!(select: :key)) == [:b, :c]
    assert Cache.count_all!(query: :expired) == 2
    advance(2_000)
    Roost.purge(Cache)
    assert Cache.count_all!() == 2
  end

  test "match specs see keys, values and tags" do
    start()
    Cache.put_all!([a: 1, b: 2, c: 3], tag: :t)
    Cache.replace!(:c, 4)
    spec = [{{:entry, :"$1", :"$2", :_, :_, :t}, [{:>, :"$2", 1}], [:"$1"]}]
    stream = Cache.stream!(query: spec)
    assert Enum.sort(stream) == [:b, :c] and Enum.sort(stream) == [:b, :c]
    assert Cache.count_all!(query: spec) == 2 and Cache.delete_all!(query: spec) == 2
    assert [{:entry, :a, 1, _, :infinity, :t}] = Cache.get_all!(select: :entry)
  end

  test "counters and transactions lose no update" do
    start()

    add = fn _ ->
      Cache.transaction(fn -> Cache.put!(:n, Cache.get!(:n, 0) + 1) end,
        keys: [:n],
        retries: :infinity
      )

      Cache.incr!(:counter)
    end

    counts =
      for {:ok, count} <- Task.async_stream(1..200, add, max_concurrency: 8, timeout: 30_000),
          do: count

    assert Enum.sort(counts) == Enum.to_list(1..200) and Cache.get!(:n) == 200
    Cache.put!(:n, "text")
    assert {:error, %Nebulex.Error{reason: :not_an_integer}} = Cache.incr(:n)
  end

  test "a lock excludes others from its keys until its holder dies" do
    start()
    test = self()

    hold = fn ->
      send(test, :locked)
      receive do: (:never -> :ok)
    end

    holder = spawn(fn -> Cache.transaction(hold, keys: [:a]) end)
    assert_receive :locked, 5_000

    assert {:error, %{reason: :transaction_aborted}} =
             Cache.transaction(fn -> 1 end, keys: [:b, :a])

    assert Cache.transaction(fn -> 1 end, keys: [:b]) == {:ok, 1}
    Process.exit(holder, :kill)
    assert Cache.transaction(fn -> 1 end, keys: [:a], retries: :infinity) == {:ok, 1}
  end

  test "caches without a name are apart, and a stopped cache leaves nothing" do
    [one, two] = for id <- 1..2, do: start_supervised!({Cache, name: nil}, id: id)
    Cache.put!(one, :a, 1, [])
    assert Cache.get!(two, :a, nil, []) == nil

    start()
    %{stats_counter: counter} = Nebulex.Adapter.lookup_meta(Cache)
    stop_supervised!(Cache)
    assert Roost.whereis(Cache) == nil
    refute Enum.any?(:telemetry.list_handlers([]), &(&1.id == counter))
  end
end
