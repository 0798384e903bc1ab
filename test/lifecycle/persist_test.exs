defmodule Roost.PersistTest do
  use Roost.Case, async: true

  import ExUnit.CaptureLog

  defmodule Cache do
    use Roost
  end

  defmodule Row do
    defstruct [:id, :name]
  end

  defmodule Wide do
    defstruct Enum.map(1..40, &:"field_#{&1}")
  end

  # The check of structs calls this, and so lets a test act in the middle of a restore.
  defmodule Hook do
    def __struct__ do
      :persistent_term.get(__MODULE__).()
      %{__struct__: __MODULE__}
    end
  end

  setup %{line: line} do
    folder = temporary_folder()
    %{name: :"persist#{line}", folder: folder, path: Path.join(folder, "cache.roost")}
  end

  defp start(name, persist, options \\ []),
    do: start_supervised!({Roost, [name: name, persist: persist] ++ options}, restart: :temporary)

  defp stop(name), do: stop_supervised!(name)

  defp write(path, pairs) do
    cache = Roost.new()
    Roost.put_many(cache, pairs)
    {:ok, _} = Roost.save(cache, path)
    File.read!(path)
  end

  defp saved(path) do
    add = fn {_at, _origin, entries}, pairs ->
      Enum.into(entries, pairs, &{elem(&1, 0), elem(&1, 1)})
    end

    with {:ok, pairs} <- :roost_snapshot.fold(path, add, %{}), do: pairs
  end

  defp files(folder), do: Enum.sort(File.ls!(folder) -- [".cache.roost.lock"])

  defp next_log do
    assert_receive {:logged, event}
    to_string(:logger_formatter.format(event, %{}))
  end

  defp await_halt(fun) do
    vm = start_vm()
    Process.unlink(vm)
    monitor = Process.monitor(vm)
    catch_exit(run_in(vm, fun))
    assert_receive {:DOWN, ^monitor, _, _, _}
  end

  defp halt, do: :erlang.halt(1, flush: false)

  def report(cache, test), do: send(test, {:warming, contents(cache)})

  describe "a restart" do
    test "keeps values, lifetimes and tags, under every policy", %{name: name, folder: folder} do
      for {options, index} <- Enum.with_index([[zero_copy: true] | each_policy(100)]) do
        path = Path.join(folder, "missing/#{index}/cache.roost")
        start(name, path, options)
        name |> fill(1..20) |> fill([:dated], ttl: 600_000, tags: [:tag]) |> Roost.delete(20)
        before = contents(name)
        stop(name)

        start(name, to_charlist(path), options)
        assert contents(name) == before
        assert {:ok, left} = Roost.ttl(name, :dated)
        assert left in 1..600_000
        Roost.delete_tag(name, :tag)
        assert keys(name) == Enum.to_list(1..19)
        stop(name)
      end
    end

    test "loses no write that was acknowledged", %{name: name, path: path} do
      start(name, path)
      fill(name, 1..5_000)
      counts = Stream.repeatedly(fn -> capture(fn -> Roost.incr(name, :count) end) end)

      writer =
        Task.async(fn -> counts |> Stream.take_while(&(elem(&1, 0) == :ok)) |> Enum.count() end)

      eventually(fn -> Roost.get(name, :count) end)
      stop(name)
      assert saved(path).count == Task.await(writer, :infinity)
    end

    test "restores before the warmers run", %{name: name, path: path} do
      write(path, a: 1)
      start(name, path, warm: [{__MODULE__, :report, [self()]}])
      assert_receive {:warming, %{a: 1}}
    end

    test "keeps the file through a start that a warmer fails", %{name: name, path: path} do
      write(path, a: 1)
      options = [name: name, persist: path, warm: [{{Map, :fetch!, [:key]}, required: true}]]
      assert {:error, {{:warm_failed, _}, _}} = start_supervised({Roost, options})
      assert saved(path) == %{a: 1}
    end

    test "after a crash brings nothing back", %{name: name, path: path} do
      write(path, a: 1)
      owner = start(name, path)
      Roost.delete(name, :a)
      kill(owner)
      {:ok, owner} = Roost.start_link(name: name, persist: path)
      assert keys(name) == []
      GenServer.stop(owner)
    end

    test "takes no call until it has restored the file", %{name: name, path: path} do
      write(path, a: 1, b: 2, hook: %{__struct__: Hook})
      test = self()
      :persistent_term.put(Hook, fn -> send(test, {:meanwhile, Roost.whereis(name)}) end)
      start(name, path)
      assert_received {:meanwhile, nil}
      assert contents(name) == %{a: 1, b: 2, hook: %{__struct__: Hook}}
    end

    test "opens a file of format 1, as 0.3.0 wrote it", %{name: name, path: path} do
      File.cp!(Path.join(__DIR__, "../fixtures/version_1.roost"), path)
      expected = saved(path)
      start(name, path)
      assert {map_size(expected), contents(name)} === {4, expected}
    end

    test "uses the file that a link points to", %{name: name, path: path, folder: folder} do
      link = Path.join(folder, "link")
      File.ln_s!("between", link)
      File.ln_s!(path, Path.join(folder, "between"))

      for key <- 1..2 do
        start(name, link)
        fill(name, [key])
        refute File.exists?(path)
        stop(name)
      end

      assert {File.read_link(link), saved(path)} == {{:ok, "between"}, %{1 => 1, 2 => 2}}
    end

    test "works for a cache module, whose supervisor waits for the save", %{path: path} do
      assert Cache.child_spec(persist: path).shutdown == :infinity
      assert Roost.child_spec(name: :any, persist: path).shutdown == :infinity
      refute Map.has_key?(Cache.child_spec([]), :shutdown)

      start_supervised!({Cache, persist: path})
      Cache.put(:a, 1)
      stop(Cache)
      start_supervised!({Cache, persist: path})
      assert Cache.get(:a) == 1
    end
  end

  test "with every, the file is kept and saved again and again", %{name: name, path: path} do
    write(path, a: 1)
    owner = start(name, {path, every: 600_000})
    Roost.delete(name, :a)
    kill(owner)
    assert saved(path) == %{a: 1}

    {:ok, owner} = Roost.start_link(name: name, persist: {path, every: 1})

    for value <- 2..3 do
      Roost.put(name, :b, value)
      eventually(fn -> saved(path) == %{a: 1, b: value} end)
    end

    Roost.delete(name, :a)
    GenServer.stop(owner)
    assert {files(Path.dirname(path)), saved(path)} == {["cache.roost"], %{b: 3}}
  end

  test "a disabled cache and a sandbox leave the file alone", %{name: name, path: path} do
    file = write(path, a: 1)

    for options <- [[enabled: false], [sandbox: true]] do
      start(name, path, options)
      assert keys(name) == []
      stop(name)
      assert File.read!(path) == file
    end
  end

  test "bad options are named", %{name: name, path: path} do
    for {options, words} <- [
          {[persist: path, cluster: :invalidate], "persist contradicts cluster :invalidate"},
          {[persist: ""], "a path or"},
          {[persist: 7], "a path or"},
          {[persist: {path, every: 0}], "every"},
          {[persist: {path, often: 1}], "unknown option"}
        ] do
      error = assert_raise ArgumentError, fn -> Roost.child_spec([name: name] ++ options) end
      assert Exception.message(error) =~ words
    end

    assert_misuse("option persist needs a supervised cache; use child_spec or start_link", fn ->
      Roost.new(persist: path)
    end)
  end

  describe "changed structs" do
    test "are left out at any depth, and logged", %{name: name, path: path} do
      old = Map.delete(%Row{}, :name)
      valid = %{row: %Row{name: [%Wide{}, ~D[2024-02-29]]}, map: %{__struct__: "text"}}

      changed = [
        old,
        Map.put(%Row{}, :more, 1),
        Map.put(old, :renamed, 1),
        Map.delete(%Wide{}, :field_40),
        %{__struct__: Roost.PersistTest.Gone},
        %{__struct__: String},
        {:ok, [1, %{rows: [old]}]},
        [1 | old],
        %{old => 1},
        %Row{name: MapSet.new([old])},
        fn -> old end
      ]

      write(path, Enum.with_index(changed, &{&2, &1}) ++ [{old, :key}] ++ Map.to_list(valid))
      assert map_size(saved(path)) == 14

      log = capture_log(fn -> start(name, path) end)
      assert contents(name) == valid

      assert log =~
               "left out 12 entries of #{path}: " <>
                 "1 since the struct Roost.PersistTest.Gone has changed; " <>
                 "9 since the struct Roost.PersistTest.Row has changed; "
    end
  end

  describe "the cache works, and no good file is lost, with" do
    test "a damaged file", %{name: name, path: path} do
      <<head::binary-size(40), byte, tail::binary>> = write(path, Enum.map(1..9, &{&1, &1}))

      for {damaged, words, aside} <- [
            {head, "it is truncated", ".damaged"},
            {<<head::binary, byte + 1, tail::binary>>, "it is corrupt", ".damaged-2"},
            {"a list of things to buy", "it is not a snapshot", ".damaged-3"}
          ] do
        File.write!(path, damaged)
        log = capture_log(fn -> start(name, path) end)
        assert log =~ "#{path} can't be restored: #{words}. It is set aside as #{path}#{aside}"
        fill(name, [:a])
        stop(name)
        assert {saved(path), File.read!(path <> aside)} == {%{a: :a}, damaged}
      end
    end

    test "a path that can't be a file", %{name: name, path: path, folder: folder} do
      file = write(path, a: 1)
      File.ln_s!("loop", Path.join(folder, "loop"))

      for bad <- [folder, Path.join(path, "below"), Path.join(folder, "loop"), path <> <<0>>] do
        assert capture_log(fn -> start(name, bad) end) =~ "can't be written"
        assert keys(fill(name, [:b])) == [:b]
        stop(name)
      end

      assert File.read!(path) == file
    end

    test "a file that appears while it runs", %{name: name, path: path} do
      start(name, path)
      fill(name, [:own])
      write(path, other: 1)
      assert capture_log(fn -> stop(name) end) =~ "It is set aside as #{path}.unrestored"
      assert {saved(path), saved(path <> ".unrestored")} == {%{own: :own}, %{other: 1}}
    end

    test "stop_cache, which empties it before the save", %{name: name, path: path} do
      file = write(path, a: 1)
      monitor = Process.monitor(start(name, {path, every: 600_000}))

      assert capture_log(fn ->
               Roost.stop_cache(name)
               assert_receive {:DOWN, ^monitor, _, _, :normal}
             end) =~ "#{path} was not saved: stop_cache"

      assert File.read!(path) == file
    end

    if System.cmd("id", ["-u"]) == {"0\n", 0} and !System.find_executable("setpriv") do
      IO.puts("Skipping the test of a read-only folder: root needs setpriv for it")
      @tag :skip
    end

    test "a read-only folder", %{name: name, path: path, folder: folder} do
      file = write(path, a: 1)
      File.chmod!(folder, 0o500)
      on_exit(fn -> File.chmod(folder, 0o700) end)

      # Root may write anywhere, so its VM gives up that right.
      drop = "setpriv --inh-caps=-dac_override --bounding-set=-dac_override"

      in_new_vm([shell: ~s{[ "$(id -u)" != 0 ] || exec #{drop} "$0" "$@"}], fn ->
        forward_logs()
        {:ok, owner} = Roost.start_link(name: name, persist: path)
        assert next_log() =~ "#{path} can't be written: permission denied"
        assert keys(fill(name, [:b])) == [:b]
        GenServer.stop(owner)
      end)

      assert File.read!(path) == file
    end

    test "a full disk", %{name: name, path: path, folder: folder} do
      file = write(path, a: 1)

      # A limit on the size of files stands in for it. The JIT needs one of 64 MiB.
      in_new_vm([shell: "trap '' XFSZ; ulimit -f 131072"], fn ->
        forward_logs()
        {:ok, owner} = Roost.start_link(name: name, persist: {path, every: 600_000})
        value = bytes(1024 * 1024)
        for key <- 1..130, do: Roost.put(name, key, value)
        send(owner, {:timeout, make_ref(), :save})
        assert next_log() =~ "#{path} was not saved: file too large"
        assert Roost.get(name, 130) == value
        GenServer.stop(owner)
        assert next_log() =~ "#{path} was not saved: file too large"
      end)

      assert {files(folder), File.read!(path)} == {["cache.roost"], file}
    end

    test "a kill during the save", %{name: name, path: path, folder: folder} do
      write(path, a: 1)

      await_halt(fn ->
        {:ok, owner} = Roost.start_link(name: name, persist: {path, every: 600_000})
        fill(name, 1..100_000)
        Process.flag(:priority, :max)
        :erlang.system_flag(:schedulers_online, 1)
        :erlang.trace_pattern({:roost_nif, :write_frame, 2}, true)
        :erlang.trace(owner, true, [:call, :arity])
        spawn(fn -> GenServer.stop(owner) end)
        assert_receive {:trace, ^owner, :call, _}
        halt()
      end)

      assert [".roost-" <> _, "cache.roost"] = files(folder)
      assert capture_log(fn -> start(name, path) end) =~ "#{path} lacks the last save"
      assert {contents(name), files(folder)} == {%{a: 1}, ["cache.roost"]}
    end

    test "a kill during the restore", %{name: name, path: path} do
      write(path, a: 1, hook: %{__struct__: Halting})

      await_halt(fn ->
        halting = quote(do: def(__struct__, do: :erlang.halt(1, flush: false)))
        Module.create(Halting, halting, file: "halting")
        Roost.start_link(name: name, persist: path)
      end)

      assert capture_log(fn -> start(name, path) end) =~ "#{path} was being restored"
      assert contents(name) == %{a: 1}
    end
  end
end
