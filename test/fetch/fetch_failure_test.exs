defmodule Roost.FetchFailureTest do
  use Roost.Case, async: true

  setup do
    %{cache: frozen_cache()}
  end

  def crash(:error), do: raise("the database is down")
  def crash(:throw), do: throw(:thrown)
  def crash(:exit), do: exit(:normal)

  defp assert_loads_again(cache) do
    assert {keys(cache), leases(cache)} == {[], 0}
    assert Roost.fetch(cache, :key, fn -> {:ok, :again} end) == {:ok, :again}
  end

  for {kind, reason} <- [
        error: quote(do: %RuntimeError{message: "the database is down"}),
        exit: :normal
      ] do
    test "a loader's #{kind} reaches fifty waiters with its own frames", %{cache: cache} do
      loader = start_load(cache, :key)
      waiters = start_waiters(cache, :key, 50)
      resume(loader, fn -> crash(unquote(kind)) end)

      assert {:caught, unquote(kind), unquote(reason), [{__MODULE__, :crash, 1, _} | _]} =
               shared_outcome([loader | waiters])

      assert_loads_again(cache)
    end
  end

  test "any other result raises in every caller and is not stored" do
    for {result, shape} <- [
          {:error, ":error"},
          {:ok, ":ok"},
          {nil, "nil"},
          {42, "an integer"},
          {{:commit, 1}, "{:commit, _}"},
          {{:error, 1, 2}, "{:error, _, _}"}
        ] do
      cache = Roost.new()
      loader = start_load(cache, :key)
      waiters = start_waiters(cache, :key, 3)
      resume(loader, result)
      {:caught, :error, reason, stacktrace} = shared_outcome([loader | waiters])
      assert %ArgumentError{message: message} = Exception.normalize(:error, reason, stacktrace)
      assert message =~ "or {:error, reason}, got: #{shape}"
      assert_loads_again(cache)
    end
  end

  test "a failure is not remembered", %{cache: cache} do
    assert Roost.fetch(cache, :key, fn -> {:error, :down} end) == {:error, :down}
    assert_loads_again(cache)
  end

  describe "when the loading process dies" do
    defp die_with_linked_task, do: Task.await(Task.async(fn -> Process.exit(self(), :kill) end))

    test "one of fifty waiters loads for the rest" do
      for end_it <- [&kill/1, &resume(&1, fn -> die_with_linked_task() end)] do
        cache = Roost.new()
        loader = start_load(cache, :key)
        waiters = start_waiters(cache, :key, 50)
        end_it.(loader)
        assert_receive {:loading, heir, :key}
        resume(heir, {:ok, heir})
        assert shared_outcome(waiters) == {:ok, heir}
        assert heir in waiters and Roost.get(cache, :key) == heir
      end
    end

    test "the load passes from heir to heir until none is left", %{cache: cache} do
      loader = start_load(cache, :key)
      waiters = start_waiters(cache, :key, 20)
      kill(loader)

      heirs =
        for _ <- waiters do
          assert_receive {:loading, heir, :key}
          tap(heir, &kill/1)
        end

      assert Enum.sort(heirs) == Enum.sort(waiters)
      assert Roost.fetch(cache, :key, fn -> {:ok, 1} end) == {:ok, 1}
    end

    test "waiters that die with it are passed over", %{cache: cache} do
      loader = start_load(cache, :key)
      {doomed, [survivor]} = Enum.split(start_waiters(cache, :key, 30), 29)
      Enum.each([loader | doomed], &Process.exit(&1, :kill))
      assert_receive {:loading, ^survivor, :key}
      assert finish(survivor, {:ok, 1}) == {:ok, 1}
    end

    test "a lease that nobody waits for is collected", %{cache: cache} do
      kill(start_load(cache, :key))
      eventually(fn -> leases(cache) == 0 end)
      assert_loads_again(cache)
    end
  end

  describe "timeout" do
    test "ends one waiter's wait, and not the load or the others' waits", %{cache: cache} do
      loader = start_load(cache, :key)
      patient = start_waiters(cache, :key, 2)

      for timeout <- [0, 5] do
        assert Roost.fetch(cache, :key, forbidden_loader(), timeout: timeout) ==
                 {:error, :timeout}
      end

      resume(loader, {:ok, 1})
      assert shared_outcome([loader | patient]) == {:ok, 1}
      waiting()
      refute_received _late
    end

    test "lets the next caller load once the load is older than its own", %{cache: cache} do
      stuck = start_load(cache, :key, timeout: 1_000)
      advance(cache, 999)
      waiters = start_waiters(cache, :key, 1)
      advance(cache, 1)
      assert Roost.fetch(cache, :key, fn -> {:ok, :new} end) == {:ok, :new}

      resume(stuck, {:ok, :old})
      assert shared_outcome([stuck | waiters]) == {:ok, :old}
      assert contents(cache) == %{key: :new}
    end

    test "is 15 seconds unless given", %{cache: cache} do
      loader = paused_loader()
      start_caller(fn -> Roost.fetch(cache, :key, loader) end)
      assert_receive {:loading, _, :key}
      advance(cache, 14_999)
      assert Roost.fetch(cache, :key, forbidden_loader(), timeout: 0) == {:error, :timeout}
      advance(cache, 1)
      assert Roost.fetch(cache, :key, fn -> {:ok, 1} end) == {:ok, 1}
    end
  end

  test "stop_cache releases the waiters at once, and the loader keeps its value", %{cache: cache} do
    loader = start_load(cache, :key)
    waiters = start_waiters(cache, :key, 50)
    Roost.stop_cache(cache)
    assert shared_outcome(waiters) == {:error, :stopped}
    assert finish(loader, {:ok, 1}) == {:ok, 1}
  end

  test "a load does not reach a later cache of the same name", %{test: name} do
    start_supervised!({Roost, name: name})
    former = start_load(name, :key)
    stop_supervised!(name)
    start_supervised!({Roost, name: name})
    present = start_load(name, :key)
    assert finish(former, {:ok, :former}) == {:ok, :former}
    assert keys(name) == []
    assert finish(present, {:ok, :present}) == {:ok, :present}
    assert contents(name) == %{key: :present}
  end

  test "without the application, a miss says so and the rest works" do
    in_new_vm([start: false], fn ->
      cache = fill(Roost.new(), [:hit])
      assert Roost.fetch(cache, :hit, forbidden_loader()) == {:ok, :hit}

      for miss <- [&Roost.fetch(cache, :key, &1), &Roost.fetch_many(cache, [:key], &1)] do
        assert_raise ArgumentError, ~r/the roost application is not started/, fn ->
          miss.(forbidden_loader())
        end
      end

      {:ok, _} = Application.ensure_all_started(:roost)
      Roost.delete(cache, :hit)
      assert_loads_again(cache)
    end)
  end
end
