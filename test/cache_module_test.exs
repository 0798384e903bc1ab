defmodule Roost.CacheModuleTest do
  use Roost.Case, async: true

  defmodule Cache do
    use Roost, otp_app: :cache_module_test, max_entries: 1, max_bytes: 1_000_000, ttl: 1
  end

  defmodule Configured do
    use Roost
  end

  defmodule Sandboxed do
    use Roost, sandbox: true, max_entries: 7, cluster: :partition
  end

  test "options are those of use, then the environment's, then the child's" do
    Application.put_env(:cache_module_test, Cache, max_entries: 2, ttl: 2)
    start_supervised!({Cache, ttl: :infinity})
    assert %{max_entries: 2, max_bytes: 1_000_000} = Cache.stats()

    assert {Cache.put(:a, 1), Cache.ttl(:a), Roost.get(Cache, :a), Cache.get(:b, 0)} ==
             {:ok, {:ok, :infinity}, 1, 0}

    assert Cache.whereis() == Roost.whereis(Cache)

    assert_raise ArgumentError, ~r/not running with the option sandbox/, fn ->
      Roost.Sandbox.checkout(Cache)
    end
  end

  test "without otp_app, it reads the environment of the application that compiled it" do
    Application.put_env(:roost, Configured, max_entries: 3)
    on_exit(fn -> Application.delete_env(:roost, Configured) end)
    start_supervised!(Configured)
    assert Configured.stats().max_entries == 3
  end

  test "it has each call of Roost that takes a cache" do
    for {name, arity} <- Roost.__info__(:functions),
        name not in ~w(new start_cache child_spec start_link caches defer)a,
        do: assert(function_exported?(Cache, name, arity - 1))
  end

  describe "a compiled cache module" do
    setup do
      folder = temporary_folder()
      source = Path.join(folder, "shop.ex")

      File.write!(source, """
      defmodule Shop.Cache do
        alias Shop.Path, warn: false
        use Roost
      end
      """)

      # In another VM, because `mix test` turns off docs and debug info for this one.
      ebin = Application.app_dir(:roost, "ebin")
      args = ["--warnings-as-errors", "-pa", ebin, "-o", folder, source]
      assert System.cmd("elixirc", args, stderr_to_stdout: true) == {"", 0}
      %{beam: Path.join(folder, "Elixir.Shop.Cache.beam")}
    end

    test "has argument names and a summary for each function", %{beam: beam} do
      {:docs_v1, _, _, _, _, _, entries} = Code.fetch_docs(beam)
      docs = Map.new(entries, fn {_, _, [head], %{"en" => doc}, _} -> {head, doc} end)

      assert docs["fetch(key, loader, options)"] ==
               "The key's value, loaded if it is missing.\n\nCalls `Roost.fetch/4` on this cache."

      assert docs["get(key)"] =~ "Calls `Roost.get/3` on this cache, with `default` as `nil`."
      assert docs["put_new(key, value)"] =~ "As `Roost.put/4`, unless"
      assert docs["defer(fun)"] =~ "Wraps a database transaction"
      for {head, doc} <- docs, do: refute(head =~ ~r/arg\d/ or doc =~ "iex>")
    end

    test "has Roost's specs without the cache", %{beam: beam} do
      {:ok, specs} = Code.Typespec.fetch_specs(File.read!(beam))

      specs =
        Map.new(specs, fn {{name, _} = function, [spec]} ->
          text = name |> Code.Typespec.spec_to_quoted(spec) |> Macro.to_string()
          {function, String.replace(text, ~r/\s+/, " ")}
        end)

      assert specs[{:lookup, 1}] == "lookup(Roost.key()) :: {:ok, Roost.value()} | :error"
      assert specs[{:fetch!, 2}] == "fetch!(Roost.key(), :roost.loader()) :: Roost.value()"
      assert specs[{:get, 2}] =~ "get(Roost.key(), default) :: Roost.value() | default when"
      assert specs[{:save, 1}] =~ "save(Path.t())"
      assert Configured.__info__(:functions) -- Map.keys(specs) == [start_link: 0]
    end
  end

  test "put_many takes a struct that is not enumerable as the map that it is" do
    cache = Roost.new()
    assert Roost.put_many(cache, %URI{host: "shop"}) == :ok
    assert contents(cache) == %URI{host: "shop"}
  end

  test "slips name their cause" do
    cache = Roost.new()

    for bad <- ["x", {1, 2, 3}] do
      assert_raise ArgumentError, ~r/process/, fn ->
        Roost.Sandbox.allow(Sandboxed, self(), bad)
      end
    end

    assert_raise ArgumentError, ~r/keys/, fn -> Roost.get_many(cache, fn -> 1 end) end
    assert_raise ArgumentError, ~r/name/, fn -> Roost.Sandbox.checkout([Sandboxed]) end

    assert_raise ArgumentError, ~r/otp_app/, fn ->
      Roost.CacheModule.merge(Sandboxed, [otp_app: "app"], [])
    end
  end

  test "a sandboxed process has its own cache, its callers', one that it was allowed, or none" do
    start_supervised!(Sandboxed)
    :ok = Roost.Sandbox.checkout(Sandboxed)
    assert Sandboxed.get_or_store(:key, fn -> :mine end, detach: true) == :mine
    assert {Sandboxed.keys(), Sandboxed.size(), Sandboxed.stats().max_entries} == {[:key], 1, 7}
    assert Task.await(Task.async(fn -> Sandboxed.get(:key) end)) == :mine

    assert outcome(start_caller(fn -> Sandboxed.get(:key) end)) == nil

    other = fn ->
      {Roost.Sandbox.checkout(Sandboxed), Sandboxed.incr(:key), :roost_sandbox.resolve(Sandboxed)}
    end

    assert {:ok, {:ok, 1}, private} = Task.await(Task.async(other))

    eventually(fn ->
      match?({:caught, :error, :badarg, _}, capture(fn -> Roost.size(private) end))
    end)

    allowed = start_caller(fn -> receive(do: (:go -> Sandboxed.get(:key))) end)
    :ok = Roost.Sandbox.allow(Sandboxed, self(), allowed)

    steal = fn ->
      Roost.Sandbox.checkout(Sandboxed)

      assert_raise ArgumentError, ~r/another live owner/, fn ->
        Roost.Sandbox.allow(Sandboxed, self(), allowed)
      end
    end

    Task.await(Task.async(steal))
    send(allowed, :go)
    assert outcome(allowed) == :mine
  end

  test "calls about the whole cache reach the sandbox by its name too" do
    start_supervised!({Roost, name: :whole_sandbox, sandbox: true})
    :ok = Roost.Sandbox.checkout(:whole_sandbox)
    cache = fill(:whole_sandbox, [1, 2])

    assert {Roost.size(cache), Roost.stats(cache).entries, length(Roost.top(cache, 5))} ==
             {2, 2, 2}

    assert {Enum.sort(Roost.keys(cache)), contents(cache)} == {[1, 2], %{1 => 1, 2 => 2}}
    assert Roost.fold(cache, fn {key, _}, sum -> key + sum end, 0) == 3
    assert Roost.save(cache, Path.join(temporary_folder(), "saved")) == {:ok, 2}
    assert {Roost.resize(cache, max_entries: 1), Roost.size(cache)} == {:ok, 1}

    elsewhere = start_caller(fn -> {Roost.keys(cache), Roost.stats(cache).max_entries} end)
    assert outcome(elsewhere) == {[], :infinity}
  end

  test "a sandbox ends with its cache, and a start that is refused changes none" do
    Process.flag(:trap_exit, true)
    start_supervised!({Roost, name: :reused, sandbox: true, max_entries: 10})
    assert {:error, {:already_started, _}} = Roost.start_link(name: :reused, sandbox: true)
    :ok = Roost.Sandbox.checkout(:reused)
    assert %{entries: 1, max_entries: 10} = Roost.stats(fill(:reused, [:private]))

    stop_supervised!(:reused)
    assert_raise ArgumentError, ~r/no cache is named/, fn -> Roost.size(:reused) end

    {:ok, _} = Roost.start_cache(:reused)
    on_exit(fn -> Roost.stop_cache(:reused) end)
    assert {:error, :already_started} = Roost.start_link(name: :reused, sandbox: true)
    assert_raise ArgumentError, ~r/option sandbox/, fn -> Roost.Sandbox.checkout(:reused) end
    assert Roost.keys(fill(:reused, [:shared])) == [:shared]
  end

  test "a sandbox is known by its name, in notices and to whereis" do
    start_supervised!({Sandboxed, notify: self()})
    :ok = Roost.Sandbox.checkout(Sandboxed)
    Sandboxed.put(:key, 1)
    assert Roost.get(Roost.whereis(Sandboxed), :key) == 1
    Sandboxed.delete(:key)
    assert_receive {:roost, Sandboxed, [{:deleted, :key, 1}]}
  end
end
