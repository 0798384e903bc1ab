defmodule Roost.SurvivalTest do
  use Roost.Case, async: true

  alias Roost.Soak

  @mib 1024 * 1024

  test "a panic is an exception in the caller, and the cache goes on" do
    in_new_vm([shell: "exec 2>/dev/null"], fn ->
      for options <- each_policy(100) do
        cache = fill(Roost.new(options), [:before])

        while_repeating([fn -> assert Roost.get(cache, :before) == :before end], fn ->
          for key <- 1..50 do
            assert catch_error(:roost_nif.panic(cache)) ==
                     {:roost_panic, "a panic that a test asked for"}

            assert Roost.fetch(cache, key, &{:ok, &1}) == {:ok, key}
          end
        end)

        assert Roost.size(cache) == 51
      end
    end)
  end

  test "a reference that is no cache is misuse, even another resource of Roost's" do
    cache = fill(Roost.new(), [bytes(1000)])
    {:ok, shared_binary, block} = :roost_nif.peek_version(cache, bytes(1000), 0)

    for wrong <- [make_ref(), :atomics.new(1, []), :ets.new(:table, []), block, shared_binary] do
      assert_raise ArgumentError, ~r/expected the cache to be/, fn -> Roost.get(wrong, 1) end
    end
  end

  test "a serialised handle does not keep its cache, and is misuse once that is gone" do
    external = in_own_process(fn -> :erlang.term_to_binary(Roost.new()) end)
    size = fn -> Roost.size(:erlang.binary_to_term(external)) end
    eventually(fn -> in_own_process(fn -> match?({:error, :badarg}, attempt(size)) end) end)
  end

  test "a named cache takes every call after the NIF module was purged and loaded again" do
    in_new_vm(fn ->
      {:ok, _} = Roost.start_cache(:lasting)
      :ok = Roost.put(:lasting, :key, bytes(1000))
      :code.delete(:roost_nif)
      :code.purge(:roost_nif)
      assert Roost.get_many(:lasting, [:key]) == %{key: bytes(1000)}
      assert Roost.update(:lasting, :key, "", &byte_size/1) == {:ok, 1000}
      :ok = Roost.put_many(:lasting, Enum.map(1..5000, &{&1, bytes(1000)}))
      assert {Roost.clear(:lasting), Roost.size(:lasting)} == {:ok, 0}
    end)
  end

  test "callers that are killed in the middle of a long call leave nothing behind" do
    assert_no_leak(fn ->
      {cache, value} = {Roost.new(), Enum.map(1..50_000, &{&1, make_ref()})}
      calls = [&Roost.put(&1, :key, value), &Roost.get(&1, :key), &Roost.top(&1, 1)]

      for _round <- 1..10, call <- calls do
        caller = spawn(fn -> Stream.repeatedly(fn -> call.(cache) end) |> Stream.run() end)
        eventually(fn -> elem(Process.info(caller, :reductions), 1) > 5000 end)
        kill(caller)
      end

      assert Roost.get(cache, :key, value) == value
    end)
  end

  test "creating and dropping 100,000 caches leaks nothing" do
    assert_no_leak(fn ->
      kinds = List.to_tuple([[notify: self(), idle_ttl: 1000] | each_policy(2)])

      for n <- 1..100_000 do
        options = elem(kinds, rem(n, tuple_size(kinds)))
        cache = if rem(n, 7) == 0, do: start_named(options), else: Roost.new(options)
        :ok = Roost.put(cache, make_ref(), bytes(200), tags: [n], ttl: 60_000)
        {:ok, _} = Roost.fetch(cache, n, &{:ok, fn -> &1 end})
        if cache == :passing, do: Roost.stop_cache(cache)
        n
      end
    end)
  end

  test "a chain of caches, each held only by the next, is freed without recursion" do
    assert_no_leak(fn ->
      Enum.reduce(1..20_000, nil, fn _, held -> fill(Roost.new(max_entries: 1), [held]) end)
    end)
  end

  test "a short soak finds no wrong value, and level memory" do
    report = in_new_vm(fn -> Soak.run({:calls, 300_000}) end)
    assert report.killed > 0 and report.expirations > 0 and report.evictions > 0
    assert report.hits > 0 and report.loads > 0
  end

  defp in_own_process(fun), do: fun |> Task.async() |> Task.await(:infinity)

  defp attempt(fun) do
    fun.()
  catch
    class, reason -> {class, reason}
  end

  defp start_named(options) do
    {:ok, _} = Roost.start_cache(:passing, options)
    :passing
  end

  # Eleven bytes lost with each of 100,000 caches would fail this.
  defp assert_no_leak(work) do
    in_new_vm(fn ->
      before = Soak.native_bytes()
      in_own_process(fn -> work.() && :ok end)
      eventually(fn -> Soak.native_bytes() - before < @mib end)
    end)
  end
end
