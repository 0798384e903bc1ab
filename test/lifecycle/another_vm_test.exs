defmodule Roost.AnotherVmTest do
  use Roost.Case, async: true

  import ExUnit.CaptureLog

  @moduletag :capture_log

  setup do
    folder = temporary_folder()
    %{folder: folder, path: Path.join(folder, "cache.roost")}
  end

  defp load(cache, key, value, options \\ []) do
    {:ok, ^value} = Roost.fetch(cache, key, fn -> {:ok, value} end, options)
    cache
  end

  defp copy(from, to, path, options \\ []) do
    {:ok, _} = Roost.save(from, path)
    {:ok, _} = Roost.restore(to, path, options)
    to
  end

  # Compiles an application in a folder of its own, and gives the flags of a VM that can load it.
  defp build(folder, release, preloads) do
    ebin = Path.join([folder, release, "events/ebin"])
    File.mkdir_p!(ebin)
    source = Path.join([folder, release, "events.ex"])

    File.write!(source, """
    defmodule Events do
      require Logger

      def get(id) do
        Roost.fetch(:events, id, fn ->
          Logger.info("loading")
          {:ok, {System.pid(), Map.take(%{id: id, hosts: [:host]}, [:id | #{preloads}])}}
        end)
      end
    end
    """)

    {_, 0} = System.cmd("elixirc", ["-o", ebin, source], stderr_to_stdout: true)
    spec = ~s({application, events, [{vsn, "1"}, {modules, ['Elixir.Events']}]}.)
    File.write!(Path.join(ebin, "events.app"), spec)
    [flags: ["-pa", ebin]]
  end

  defp run(release, options) do
    in_new_vm(release, fn ->
      :ok = Application.load(:events)
      {:ok, owner} = Roost.start_link([name: :events] ++ options)
      {:ok, {loader, event}} = Function.capture(Events, :get, 1).(1)
      {:ok, runs} = Roost.incr(:events, :runs)
      GenServer.stop(owner)
      {if(loader == System.pid(), do: :loaded, else: :hit), event, runs}
    end)
  end

  describe "a loaded entry" do
    test "outlives a rebuild, and not a changed query", %{folder: folder, path: path} do
      assert run(build(folder, "first", "[]"), persist: path) == {:loaded, %{id: 1}, 1}
      assert run(build(folder, "rebuilt", "[]"), persist: path) == {:hit, %{id: 1}, 2}

      assert run(build(folder, "second", "[:hosts]"), persist: path) ==
               {:loaded, %{id: 1, hosts: [:host]}, 3}
    end

    test "is restored only by its version, or with all", %{path: path} do
      old = [version: 1] |> Roost.new() |> load(:row, 1) |> fill([:session])
      assert keys(copy(old, Roost.new(version: 1), path)) == [:row, :session]
      assert keys(copy(old, Roost.new(version: 2), path, [:all])) == [:row, :session]
      assert keys(copy(old, Roost.new(), path)) == [:session]

      new = Roost.new(version: 2)
      log = capture_log(fn -> copy(old, new, path) end)
      assert log =~ "left out 1 entries of #{path}: 1 since another version loaded them"
      assert {keys(new), Roost.stats(new).left_out} == {[:session], 1}
    end

    test "stays loaded when it is saved again", %{path: path} do
      again = copy(load(Roost.new(version: 1), :row, 1), Roost.new(version: 1), path)
      assert keys(copy(again, Roost.new(version: 2), path)) == []
    end

    test "lives no longer than the new cache's ttl", %{path: path} do
      old = Roost.new() |> load(:row, 1) |> fill([:session])
      new = copy(old, frozen_cache(ttl: 600_000), path)
      advance(new, 600_000)
      assert keys(new) == [:session]
    end
  end

  test "restore leaves out a changed struct", %{path: path} do
    old = Roost.new()
    Roost.put_many(old, changed: Map.delete(%URI{}, :host), same: %URI{})
    assert keys(copy(old, Roost.new(), path)) == [:same]
    assert keys(copy(old, Roost.new(), path, [:all])) == [:changed, :same]
  end

  test "what worked only in the old VM is left out", %{path: path} do
    in_new_vm(fn ->
      {{:module, module, _, _}, _} =
        Code.eval_string("defmodule Gone, do: def(f, do: fn -> 1 end)")

      cache = Roost.new(version: 1)
      Roost.put_many(cache, pid: [self()], closure: module.f(), token: make_ref(), fun: &abs/1)
      cache |> load(:array, :atomics.new(1, [])) |> load(:reference, make_ref())
      cache |> load(:regex, Regex.compile!("a+")) |> load(:plain, 1) |> Roost.save(path)
    end)

    new = Roost.new(version: 1)
    {:ok, _} = Roost.restore(new, path)
    assert keys(new) -- [:regex] == [:fun, :plain, :token]
    assert "aa" =~ Roost.get(new, :regex, ~r/a+/)
  end

  test "a pid of this VM is restored", %{path: path} do
    assert contents(copy(load(Roost.new(), :pid, self()), Roost.new(), path)) == %{pid: self()}
  end

  test "the idle time that was left goes along", %{path: path} do
    old = fill(frozen_cache(idle_ttl: 700_000), [:idle, :used])
    advance(old, 400_000)
    Roost.get(old, :used)
    new = copy(old, frozen_cache(idle_ttl: 700_000), path)
    assert keys(new) == [:idle, :used]
    advance(new, 400_000)
    assert keys(new) == [:used]
  end

  test "a snapshot of format 2 opens" do
    fixture = Path.join(__DIR__, "../fixtures/version_2.roost")
    cache = Roost.new(version: "fixture")
    assert Roost.restore(cache, fixture) == {:ok, 4}
    written = %{{:session, 1} => %{name: "ü", roles: [:a, 1.5]}, :count => 7, :tagged => "x"}
    assert contents(cache) === Map.put(written, :loaded, [1, 2, 3])
    assert {:ok, left} = Roost.ttl(cache, :tagged)
    assert is_integer(left)
    Roost.delete_tag(cache, {:tag, 1})
    assert keys(cache) == [:count, :loaded, {:session, 1}]

    other = Roost.new()
    assert {Roost.restore(other, fixture), contents(other)} === {{:ok, 3}, written}
  end

  test "a cache that crosses no VM does not work out the version", %{path: path} do
    in_new_vm(fn ->
      {:ok, _owner} = Roost.start_link(name: :plain)
      load(:plain, :row, 1)
      copy(load(Roost.new(version: 1), :row, 1), Roost.new(version: 1), path)
      refute :erlang.module_loaded(:roost_code_digest)
    end)
  end
end
