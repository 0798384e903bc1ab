defmodule Roost.PersistOverlapTest do
  use Roost.Case, async: true

  import ExUnit.CaptureLog

  @moduletag :capture_log

  setup %{line: line} do
    folder = temporary_folder()
    path = Path.join(folder, "cache.roost")
    {:ok, 2} = Roost.save(fill(Roost.new(), [:revoked, :kept]), path)
    %{name: :"overlap#{line}", folder: folder, path: path}
  end

  defp start(name, persist, options \\ []),
    do: start_supervised!({Roost, [name: name, persist: persist] ++ options}, restart: :temporary)

  defp after_next_start(name, path) do
    start(name, path)
    found = keys(name)
    stop_supervised!(name)
    found
  end

  defp start_second(name, path) do
    vm = start_vm()

    run_in(vm, fn ->
      forward_logs()
      {:ok, owner} = Roost.start_link(name: name, persist: path)
      Process.unlink(owner)
      assert next_log() =~ "#{path} is in use by another cache or node"
      Process.register(owner, :owner)
    end)

    vm
  end

  defp stop_second(vm), do: run_in(vm, fn -> GenServer.stop(:owner) end)

  defp next_log do
    assert_receive {:logged, event}
    to_string(:logger_formatter.format(event, %{}))
  end

  defp run_script(code) do
    paths = Enum.flat_map([Roost, :roost], &["-pa", Path.dirname(:code.which(&1))])
    script = "Application.ensure_all_started(:roost)\n" <> code
    assert {output, 0} = System.cmd("elixir", paths ++ ["-e", script], stderr_to_stdout: true)
    output
  end

  describe "of two runs on one path" do
    test "the later is kept, when the earlier ends first", %{name: name, path: path} do
      start(name, path)
      second = start_second(name, path)
      run_in(second, fn -> name |> fill([:session]) |> Roost.delete(:revoked) end)
      assert capture_log(fn -> stop_supervised!(name) end) =~ "are in #{path}.superseded"
      stop_second(second)

      assert after_next_start(name, path) == [:session]
      assert Roost.restore(Roost.new(), path <> ".superseded") == {:ok, 2}
    end

    test "the earlier brings nothing back, when it ends last", %{name: name, path: path} do
      start(name, {path, every: 600_000})
      second = start_second(name, path)
      run_in(second, fn -> Roost.delete(name, :revoked) end)
      stop_second(second)
      stop_supervised!(name)
      assert after_next_start(name, path) == []
    end

    test "the earlier is kept, when the later only reads", %{name: name, path: path} do
      start(name, path)
      second = start_second(name, path)
      assert run_in(second, fn -> Roost.get(name, :kept) end) == nil
      Roost.delete(name, :revoked)
      stop_supervised!(name)
      stop_second(second)
      assert after_next_start(name, path) == [:kept]
    end
  end

  test "a disabled run that deletes lets nothing come back", %{name: name, path: path} do
    start(name, path, enabled: false)
    Roost.delete(name, :revoked)
    stop_supervised!(name)
    assert after_next_start(name, path) == []
  end

  test "a fill is a write", %{name: name, path: path} do
    start(name, path)
    {:ok, 1} = Roost.fill(name, fn -> {:ok, revoked: :new} end)
    refute File.exists?(path)
  end

  test "a run that only reads keeps what it left out", %{name: name, path: path} do
    old = Roost.new(version: 1)
    Roost.fetch(old, :row, fn -> {:ok, 1} end)
    Roost.save(old, path)
    file = File.read!(path)
    assert after_next_start(name, path) == []
    assert File.read!(path) == file
  end

  describe "a script" do
    test "that is still writing as it exits is saved", %{name: name, path: path} do
      run_script("""
      {:ok, owner} = Roost.start_link(name: :script, persist: #{inspect(path)})
      Process.unlink(owner)
      Roost.incr(:script, :count)
      spawn(fn -> Stream.repeatedly(fn -> Roost.incr(:script, :count) end) |> Stream.run() end)
      """)

      assert after_next_start(name, path) == [:count, :kept, :revoked]
    end

    test "that writes is saved", %{name: name, path: path} do
      run_script("""
      Roost.start_link(name: :script, persist: #{inspect(path)})
      Roost.delete(:script, :revoked)
      Roost.put(:script, :new, 1)
      """)

      assert after_next_start(name, path) == [:kept, :new]
    end

    test "that reads and halts leaves the file", %{name: name, path: path} do
      assert run_script("""
             Roost.start_link(name: :script, persist: #{inspect(path)})
             IO.write(Roost.get(:script, :kept))
             System.halt()
             """) == "kept"

      assert after_next_start(name, path) == [:kept, :revoked]
    end
  end

  describe "the start finds" do
    unless System.find_executable("unshare") &&
             match?({_, 0}, System.cmd("unshare", ~w(-rm true), stderr_to_stdout: true)) do
      IO.puts("Skipping the test of a bind mount: it needs unshare and user namespaces")
      @tag :skip
    end

    test "a file that is a mount point", %{name: name, path: path} do
      mount = ~s{'mount --bind #{path} #{path} && exec "$0" "$@"'}

      in_new_vm([shell: ~s{exec unshare -rm sh -c #{mount} "$0" "$@"}], fn ->
        forward_logs()
        {:ok, _owner} = Roost.start_link(name: name, persist: path)
        assert next_log() =~ "if it is a mount point, mount its folder instead"
        assert keys(name) == []
      end)
    end

    test "a lock that can't be taken", %{name: name, path: path, folder: folder} do
      File.mkdir!(Path.join(folder, ".cache.roost.lock"))
      assert capture_log(fn -> start(name, path) end) =~ "#{path} can't be written"
      assert keys(name) == []
    end
  end

  test "the folder is synced once the restored file is removed", %{name: name, path: path} do
    in_new_vm(fn ->
      {:ok, _owner} = Roost.start_link(name: name, persist: path)
      writer = spawn(fn -> receive(do: (:write -> Roost.delete(name, :revoked))) end)
      :erlang.trace_pattern({:file, :sync, 1}, true)
      :erlang.trace(writer, true, [:call, :arity])
      send(writer, :write)
      assert_receive {:trace, ^writer, :call, {:file, :sync, 1}}
      refute File.exists?(path)
    end)
  end
end
