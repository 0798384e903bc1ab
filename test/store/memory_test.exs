defmodule Roost.MemoryTest do
  use Roost.Case, async: true

  @megabyte 1024 * 1024

  defp allocated do
    Enum.each(Process.list(), &:erlang.garbage_collect/1)
    :erlang.memory(:total)
  end

  defp resident do
    case File.read("/proc/self/status") do
      {:ok, status} -> hd(Regex.run(~r/VmRSS:\s*\K\d+/, status))
      {:error, _} -> String.trim(to_string(:os.cmd(~c"ps -o rss= -p #{System.pid()}")))
    end
    |> String.to_integer()
    |> Kernel.*(1024)
  end

  defp queued(pid), do: elem(Process.info(pid, :message_queue_len), 1)

  defp write_ten_megabytes(cache, round) do
    value = bytes(2_000)
    Enum.each(1..5_000, &Roost.put(cache, {round, &1}, value))
  end

  test "slices do not keep their large binaries alive, in keys, values or tags" do
    in_new_vm(fn ->
      {cache, original, before} = {Roost.new(), bytes(@megabyte), allocated()}

      for n <- 1..1_000 do
        <<_::binary-500, slice::binary-100, _::3, bits::bits-803, _::bits>> =
          :binary.copy(original)

        :ok = Roost.put(cache, {n, slice}, %{a: [{slice, bits, make_ref()}]}, tags: [slice])
      end

      assert eventually(fn -> allocated() - before < 10 * @megabyte end)
      assert %{a: [{slice, _, _}]} = Roost.get(cache, {1_000, bytes(100)})
      assert slice == bytes(100)
    end)
  end

  test "the VM counts a cache's memory, and gets it back however the cache goes" do
    in_new_vm(fn ->
      for free <- [&Roost.clear/1, &Roost.stop_cache/1, :drop] do
        before = allocated()

        [kept] =
          in_parallel([Roost], fn _ ->
            cache = Roost.new()
            Enum.each(1..3, &write_ten_megabytes(cache, &1))
            assert_in_delta allocated() - before, Roost.stats(cache).bytes, 5 * @megabyte
            if free != :drop, do: free.(cache) && cache
          end)

        eventually(fn -> allocated() - before < 3 * @megabyte end)
        assert is_reference(kept) == (free != :drop)
      end
    end)
  end

  test "values that are moved as sizes shift stay whole, in the cache and with their readers" do
    cache = Roost.new()
    value = fn n -> Enum.at([n, {n, 0.5}, :binary.copy(<<n::32>>, 200), self()], rem(n, 4)) end
    Enum.each(1..80_000, &Roost.put(cache, &1, value.(&1)))
    held = Roost.get_many(cache, Enum.to_list(1..4_000))

    Roost.delete_many(cache, Enum.to_list(4_001..80_000))
    Enum.each(1..500, &Roost.put(cache, {:larger, &1}, bytes(20_000)))

    assert held == Map.new(1..4_000, &{&1, value.(&1)})
    assert Roost.get_many(cache, Map.keys(held)) == held
  end

  test "a binary that was read does not change when its entry's memory is written again" do
    cache = Roost.new(max_entries: 10)
    value = &:binary.copy(<<&1::32>>, 50)

    held =
      for n <- 1..1_000, Roost.put(cache, rem(n, 13), value.(n)) == :ok, rem(n, 3) == 0 do
        {n, Roost.get(cache, rem(n, 13))}
      end

    assert length(held) == 333
    assert Enum.all?(held, fn {n, binary} -> binary == value.(n) end)
  end

  test "under steady writes with a ttl, resident memory levels off and no mailbox grows" do
    in_new_vm(fn ->
      cache = frozen_cache(ttl: 1_000, max_bytes: :infinity)

      samples =
        for round <- 1..16 do
          write_ten_megabytes(cache, round)
          advance(cache, 1_000)
          # Only the janitor removes anything; this paces the writes by it.
          eventually(fn -> Roost.size(cache) <= 15_000 end)
          assert Enum.all?(internal_processes(), &(queued(&1) < 10))
          resident()
        end

      {early, late} = Enum.split(samples, 8)
      assert Enum.max(late) - Enum.max(early) < 30 * @megabyte
    end)
  end

  test "a listener that never reads leaves memory level" do
    in_new_vm(fn ->
      listener = spawn_link(fn -> Process.sleep(:infinity) end)
      cache = Roost.new(max_entries: 100, notify: listener)
      before = allocated()

      for round <- 1..20, do: write_ten_megabytes(cache, round)

      assert eventually(fn -> allocated() - before < 30 * @megabyte end)

      # Every eviction is either in the mailbox or counted.
      assert eventually(fn ->
               {:messages, messages} = Process.info(listener, :messages)
               told = Enum.sum(for {:roost, _, batch} <- messages, do: length(batch))
               told + Roost.stats(cache).dropped_notices == 99_900
             end)

      assert queued(listener) in 1..1_100
    end)
  end
end
