defmodule Roost.SnapshotBetweenVMsTest do
  use Roost.Case, async: true

  setup do
    folder = temporary_folder()
    %{folder: folder, path: Path.join(folder, "cache.roost")}
  end

  defp value(n), do: %{id: n, name: "user #{n}"}

  test "a million entries saved by one VM come back equal in another", %{path: path} do
    in_new_vm(fn ->
      cache = Roost.new()
      Enum.each(1..1_000_000, &Roost.put(cache, {:user, &1}, value(&1)))
      assert Roost.save(cache, path) == {:ok, 1_000_000}
    end)

    cache = Roost.new()
    assert Roost.restore(cache, path) == {:ok, 1_000_000}
    assert Roost.size(cache) == 1_000_000
    assert Enum.find(1..1_000_000, &(Roost.peek(cache, {:user, &1}) !== {:ok, value(&1)})) == nil
    Roost.stop_cache(cache)
  end

  test "a VM killed in the middle of a save leaves the previous snapshot whole", context do
    %{folder: folder, path: path} = context
    vm = start_vm()
    monitor = Process.unlink(vm) && Process.monitor(vm)
    os_pid = run_in(vm, fn -> System.pid() end)
    run_in(vm, fn -> keep_saving(path) end)
    signal = fn name -> {_, 0} = System.cmd("sh", ["-c", "kill -#{name} #{os_pid}"]) end

    # Stopping it first makes sure that the kill does not fall between two saves.
    try do
      eventually(
        fn ->
          Enum.each(["CONT", "STOP"], signal)
          is_partly_written(folder)
        end,
        500
      )
    after
      signal.("KILL")
    end

    assert_receive {:DOWN, ^monitor, _, _, _}
    cache = Roost.new()
    assert Roost.restore(cache, path) == {:ok, 50_000}
    assert Roost.save(cache, path) == {:ok, 50_000}
  end

  defp keep_saving(path) do
    cache = fill(Roost.new(), 1..50_000)
    save = fn -> {:ok, 50_000} = Roost.save(cache, path) end
    save.()
    spawn(fn -> Stream.run(Stream.repeatedly(save)) end)
  end

  defp is_partly_written(folder) do
    unfinished = File.ls!(folder) -- ["cache.roost"]
    Enum.any?(unfinished, &(:filelib.file_size(Path.join(folder, &1)) > 0))
  end

  # The limit is 64 or 128 MiB, by shell. It can't be lower: the JIT keeps its code in a file.
  test "a disk that takes no more harms neither the cache nor the previous snapshot", context do
    %{folder: folder, path: path} = context
    {:ok, 10} = Roost.save(fill(Roost.new(), 1..10), path)
    previous = File.read!(path)

    in_new_vm([shell: "trap '' XFSZ; ulimit -f 131072"], fn ->
      {cache, value} = {Roost.new(), bytes(1024 * 1024)}
      for key <- 1..130, do: Roost.put(cache, key, value)
      assert Roost.save(cache, path) == {:error, :efbig}
      assert {Roost.size(cache), Roost.get(cache, 130)} == {130, value}
    end)

    assert {File.ls!(folder), File.read!(path)} == {["cache.roost"], previous}
  end
end
