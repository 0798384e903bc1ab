defmodule Roost.NoticeDeliveryTest do
  use Roost.Case, async: true

  defp await_notices(_cache, 0), do: :ok

  defp await_notices(cache, count) do
    assert_receive {:roost, ^cache, batch}
    await_notices(cache, count - length(batch))
  end

  # A sweep would deliver the notice too, only later, so its arrival proves nothing.
  test "a call that leaves a notice wakes the janitor" do
    cache = fill(Roost.new(notify: self()), [:key])
    writer = spawn_link(fn -> receive(do: (:go -> Roost.delete(cache, :key))) end)
    :erlang.trace(writer, true, [:send])
    send(writer, :go)

    janitor = Process.whereis(:roost_janitor)
    assert_receive {:trace, ^writer, :send, _message, ^janitor}
    assert_receive {:roost, ^cache, [{:deleted, :key, :key}]}
  end

  test "notices that were delivered take no room from later ones" do
    cache = Roost.new(notify: self())

    for _ <- 1..10 do
      Roost.put_many(cache, a: bytes(500_000), b: bytes(500_000))
      Roost.clear(cache)
      assert Roost.stats(cache).dropped_notices == 0
      await_notices(cache, 2)
    end
  end

  test "a listener that keeps up gets every notice, however many fall due at once" do
    removals = [&advance(&1, 1_000), &Roost.delete_tag(&1, :all), &Roost.clear/1]

    for {count, size} <- [{500, 50_000}, {100_000, 300}], remove <- removals do
      cache = frozen_cache(notify: self(), ttl: 1_000)
      Roost.put_many(cache, for(key <- 1..count, do: {key, bytes(size)}), tags: [:all])
      remove.(cache)
      await_notices(cache, count)
      assert Roost.stats(cache).dropped_notices == 0
    end
  end

  test "a get of an expired key wakes the janitor" do
    cache = fill(frozen_cache(notify: self()), [:key], 10)

    reader =
      spawn_link(fn -> receive(do: (:go -> advance(cache, 10) && Roost.get(cache, :key))) end)

    :erlang.trace(reader, true, [:send])
    send(reader, :go)
    assert_receive {:trace, ^reader, :send, {:notices, _, _}, _janitor}
  end

  test "a listener is sent nothing more once it has 1,000 messages unread" do
    listener = start_supervised!({Task, fn -> receive(do: (:never -> :ok)) end})
    cache = Roost.new(notify: listener)

    for key <- 1..1_000 do
      Roost.delete(fill(cache, [key]), key)

      eventually(fn -> Process.info(listener, :message_queue_len) == {:message_queue_len, key} end)
    end

    Roost.delete(fill(cache, [:excess]), :excess)
    eventually(fn -> Roost.stats(cache).dropped_notices == 1 end)
    assert Process.info(listener, :message_queue_len) == {:message_queue_len, 1_000}
  end
end
