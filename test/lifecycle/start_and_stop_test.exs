defmodule Roost.StartAndStopTest do
  use Roost.Case, async: true

  @moduletag :capture_log

  defp supervise(children),
    do:
      start_supervised!(%{
        id: :tree,
        start: {Supervisor, :start_link, [children, [strategy: :one_for_one]]}
      })

  defp saved(count) do
    path = Path.join(temporary_folder(), "cache.roost")
    {:ok, ^count} = Roost.save(fill(Roost.new(), 1..count), path)
    path
  end

  test "a second start_link names the first child, and its caller lives", %{test: name} do
    {:ok, first} = Roost.start_link(name: name)
    pause = paused_loader()
    caller = start_caller(fn -> pause.(Roost.start_link(name: name)) end)
    assert_receive {:loading, ^caller, {:error, {:already_started, ^first}}}
    eventually(fn -> Process.info(caller, :links) == {:links, []} end)
    assert finish(caller, :alive) == :alive
  end

  test "stop_cache ends the child, and its supervisor starts another", %{test: name} do
    tree = supervise([{Roost, name: name}])
    [{_, child, _, _}] = Supervisor.which_children(tree)
    monitor = Process.monitor(child)
    Roost.stop_cache(fill(name, [:old]))
    assert_receive {:DOWN, ^monitor, _, _, :normal}
    eventually(fn -> Roost.whereis(name) end)
    assert keys(name) == []
  end

  test "a name appears only once persist has restored the cache", %{test: name} do
    for change <- [&Roost.delete(&1, 1), &Roost.delete_where(&1, fn key -> key == 1 end)] do
      options = [name: name, persist: saved(50_000)]
      spin = fn spin -> if Roost.whereis(name), do: change.(name), else: spin.(spin) end
      changer = Task.async(fn -> spin.(spin) end)
      start_supervised!({Roost, options})
      Task.await(changer, :infinity)
      assert {Roost.get(name, 1), Roost.size(name)} == {nil, 49_999}
      stop_supervised!(name)
    end
  end

  test "a slow stop of a killed child's cache holds up no other cache" do
    in_new_vm(fn ->
      {:ok, child} = Roost.start_link(name: :slow, cluster: :partition, handoff: true)
      Process.unlink(child)
      relay = relay(:slow)
      # As a frozen peer does, this keeps the hand-off from ending.
      :erlang.suspend_process(relay)
      kill(child)

      eventually(fn ->
        Enum.any?(elem(Process.info(relay, :messages), 1), &match?({:request, _, :leave}, &1))
      end)

      other = fill(Roost.new(notify: self()), [:a, :a])
      assert_receive {:roost, ^other, [{:replaced, :a, :a}]}
      assert Roost.whereis(:slow)
      :erlang.resume_process(relay)
      eventually(fn -> Roost.whereis(:slow) == nil end)
    end)
  end

  test "a relay that keeps crashing stops its own cache, and no other" do
    in_new_vm(fn ->
      Process.flag(:trap_exit, true)
      {:ok, child} = Roost.start_link(name: :doomed, cluster: :invalidate)
      {:ok, _} = Roost.start_link(name: :bystander, cluster: :invalidate)
      fill(:bystander, [:a])

      Enum.reduce(1..6, nil, fn _, former ->
        tap(eventually(fn -> relay(:doomed) != former and relay(:doomed) end), &kill/1)
      end)

      assert_receive {:EXIT, ^child, _}
      assert {Roost.caches(), keys(:bystander)} == {[:bystander], [:a]}
    end)
  end
end
