defmodule Roost.LifecycleTest do
  use Roost.Case, async: true

  test "a name is taken until its cache is stopped", %{test: name} do
    {:ok, handle} = Roost.start_cache(name)
    Roost.put(name, :a, 1)
    assert Roost.start_cache(name, max_entries: 1) == {:error, :already_started}
    assert Roost.whereis(name) == handle
    assert Roost.get(handle, :a) == 1

    assert Roost.stop_cache(handle) == :ok
    assert Roost.whereis(name) == nil
    {:ok, _} = Roost.start_cache(name)
    assert Roost.size(name) == 0
    assert_raise ArgumentError, ~r/was stopped/, fn -> Roost.get(handle, :a) end
    Roost.stop_cache(name)
  end

  test "of many that start one name, one wins", %{test: name} do
    results = in_parallel(1..50, fn _ -> Roost.start_cache(name) end)
    assert [{:ok, _}] = Enum.reject(results, &(&1 == {:error, :already_started}))
    Roost.stop_cache(name)
  end

  test "a cache stays when the process that started it exits", %{test: name} do
    {_, monitor} = spawn_monitor(fn -> Roost.start_cache(name) && exit(fill(name, [:a])) end)
    assert_receive {:DOWN, ^monitor, _, _, ^name}
    assert Roost.start_cache(name) == {:error, :already_started}
    assert Roost.get(name, :a) == :a
    Roost.stop_cache(name)
  end

  test "a handle keeps its cache alive from inside another cache" do
    outer = Roost.new()
    in_parallel([:inner], &Roost.put(outer, &1, fill(Roost.new(), [:a])))
    assert outer |> Roost.get(:inner) |> Roost.get(:a) == :a
  end

  test "a hundred private caches share no keys and create no atoms" do
    in_new_vm(fn ->
      use_one = fn id ->
        cache = Roost.new(max_entries: 100)
        for key <- 1..50, do: Roost.fetch(cache, key, fn -> {:ok, id} end)
        assert Map.values(contents(cache)) == List.duplicate(id, 50)
      end

      in_parallel([0], use_one)
      :code.ensure_modules_loaded(Application.spec(:roost, :modules))
      atoms = :erlang.system_info(:atom_count)
      in_parallel(1..100, use_one)
      assert :erlang.system_info(:atom_count) == atoms
    end)
  end

  describe "under a supervisor" do
    test "two caches need no ids, and each lasts as long as its child" do
      start_supervised!({Roost, name: :supervised_a, max_entries: 5})
      start_supervised!({Roost, name: :supervised_b})
      assert Roost.stats(:supervised_a).max_entries == 5

      stop_supervised!(:supervised_a)
      assert Roost.whereis(:supervised_a) == nil
      assert Roost.put(:supervised_b, :a, 1) == :ok
    end

    test "a killed child restarts with an empty cache, and its waiters hear", %{test: name} do
      child = start_supervised!({Roost, name: name})
      former = Roost.whereis(fill(name, [:a]))
      start_load(name, :key)
      waiters = start_waiters(name, :key, 3)

      kill(child)
      assert shared_outcome(waiters) == {:error, :stopped}
      eventually(fn -> Roost.whereis(name) not in [nil, former] end)
      assert keys(fill(name, [:b])) == [:b]
    end

    test "a killed child that is not restarted frees its name", %{test: name} do
      kill(start_supervised!({Roost, name: name}, restart: :temporary))
      assert eventually(fn -> Roost.whereis(name) == nil end)
    end

    @tag :capture_log
    test "a child does not take over a cache that is running", %{test: name} do
      {:ok, _} = Roost.start_cache(name)
      fill(name, [:a])
      %{start: {module, function, args}} = Roost.child_spec(name: name)
      Process.flag(:trap_exit, true)
      assert apply(module, function, args) == {:error, :already_started}
      assert keys(name) == [:a]
      Roost.stop_cache(name)
    end
  end
end
