defmodule Roost.NoticesAtStopTest do
  use Roost.Case, async: true

  defp received(count \\ 0) do
    receive do
      {:roost, _cache, batch} -> received(count + length(batch))
    after
      0 -> count
    end
  end

  defp await_notices(0), do: :ok

  defp await_notices(count) do
    assert_receive {:roost, _cache, batch}
    await_notices(count - length(batch))
  end

  # More than a mailbox is given at once.
  defp overfull(options) do
    tap(Roost.new(options), &Roost.put_many(&1, for(key <- 1..400, do: {key, bytes(50_000)})))
  end

  defp clear_and_stop(cache) do
    Roost.clear(cache)
    Roost.stop_cache(cache)
  end

  test "a listener that stops its cache then has every notice in its mailbox" do
    clear_and_stop(overfull(notify: self()))
    assert received() == 400
  end

  test "a listener that keeps up gets every notice when another process stops the cache" do
    cache = overfull(notify: self())
    stop = Task.async(fn -> clear_and_stop(cache) end)
    await_notices(400)
    assert Task.await(stop, :infinity) == :ok
  end

  test "a supervised shutdown delivers what waits, and makes no notice for what is left" do
    for mode <- [:none, :invalidate, :partition] do
      name = :"stopping #{mode}"
      start_supervised!({Roost, name: name, cluster: mode, notify: self()})
      Roost.delete(fill(name, [:gone, :left]), :gone)
      stop_supervised!(name)
      assert_received {:roost, ^name, [{:deleted, :gone, :gone}]}
      assert received() == 0
    end
  end

  test "a listener that is stuck, dead or not registered does not keep a stop from ending" do
    stuck = start_supervised!({Task, fn -> receive(do: (:never -> :ok)) end})

    for listener <- [stuck, spawn(fn -> :ok end), :no_such_listener] do
      cache = overfull(notify: listener)
      %{id: id} = :roost_nif.info(cache)
      assert clear_and_stop(cache) == :ok
      eventually(fn -> :roost_nif.deliver_notices(id, self(), 0, 0) == {[], false} end)
    end
  end

  test "a stop whose janitor is killed leaves the notices to the next" do
    in_new_vm(fn ->
      :logger.set_primary_config(:level, :none)
      {:ok, _} = Roost.start_cache(:stopping, notify: self())
      :sys.suspend(:roost_janitor)
      stop = Task.async(fn -> clear_and_stop(fill(:stopping, [:key])) end)
      eventually(fn -> Roost.caches() == [] end)
      Process.exit(Process.whereis(:roost_janitor), :kill)
      assert Task.await(stop, :infinity) == :ok
      assert_receive {:roost, :stopping, [{:deleted, :key, :key}]}, 30_000
    end)
  end

  test "without the application a stop drops the notices" do
    in_new_vm(fn ->
      :logger.set_primary_config(:level, :none)
      cache = fill(Roost.new(notify: self()), [:key])
      %{id: id} = :roost_nif.info(cache)
      Application.stop(:roost)
      assert clear_and_stop(cache) == :ok
      assert :roost_nif.deliver_notices(id, self(), 1_000, 1_000) == {[], false}
    end)
  end
end
