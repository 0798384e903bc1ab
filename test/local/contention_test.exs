defmodule Roost.ContentionTest do
  # The count of those who are in line is for the whole VM.
  use Roost.Case, async: false

  # An updater whose function pauses at each run. After three lost races it has the turn.
  defp start_in_turn(cache, around \\ & &1.()) do
    pause = paused_loader()
    updater = start_caller(fn -> around.(fn -> Roost.update(cache, :key, 0, pause) end) end)

    for _ <- 1..3 do
      assert_receive {:loading, ^updater, _}
      {:ok, _} = Roost.incr(cache, :key, 1, tags: [:tag])
      resume(updater, :lost)
    end

    assert_receive {:loading, ^updater, 3}
    updater
  end

  defp start_waiting(cache, call \\ &Roost.incr(&1, :key)) do
    before = :roost_nif.queued()
    waiter = start_caller(fn -> call.(cache) end)
    eventually(fn -> :roost_nif.queued() > before end)
    waiter
  end

  test "an updater that keeps losing gets a turn, and the others wait for it" do
    for cache <- each_atomic_cache() do
      updater = start_in_turn(cache)
      waiter = start_waiting(cache)
      assert {finish(updater, 100), outcome(waiter)} == {{:ok, 100}, {:ok, 101}}
      eventually(fn -> :roost_nif.queued() == 0 end)
    end
  end

  test "an updater that lives on gives up its turn, whether its function returns or raises" do
    for ending <- [100, fn -> raise "no" end] do
      turns_after = fn update -> capture(update) && :roost_nif.queued() end
      assert finish(start_in_turn(Roost.new(), turns_after), ending) == 0
    end
  end

  test "a put or a delete waits for no turn, and the update counts as made before it" do
    for {write, left} <- [
          {&Roost.put(&1, :key, :put), %{key: :put}},
          {&Roost.delete(&1, :key), %{}},
          {&Roost.delete_tag(&1, :tag), %{}},
          {&Roost.clear/1, %{}}
        ],
        cache <- each_atomic_cache() do
      updater = start_in_turn(cache)
      write.(cache)
      assert {finish(updater, 100), contents(cache)} == {{:ok, 100}, left}
    end
  end

  test "a put with keep waits for no turn, and the update runs again on its value" do
    for cache <- each_atomic_cache() do
      updater = start_in_turn(cache)
      assert Roost.put(cache, :key, 50, ttl: :keep) == :ok
      resume(updater, :lost)
      assert_receive {:loading, ^updater, 50}
      assert {finish(updater, 100), contents(cache)} == {{:ok, 100}, %{key: 100}}
    end
  end

  test "take and put_new wait for the turn, since they read the key" do
    for {call, result} <- [
          {&Roost.take(&1, :key), {:ok, 100}},
          {&Roost.put_new(&1, :key, 1), {:error, :exists}}
        ],
        cache <- each_atomic_cache() do
      updater = start_in_turn(cache)
      waiter = start_waiting(cache, call)
      assert {finish(updater, 100), outcome(waiter)} == {{:ok, 100}, result}
    end
  end

  @tag :capture_log
  test "an updater that is killed or raises blocks nobody, nor does a killed stand-in" do
    endings = [
      &kill/1,
      &resume(&1, fn -> raise "no" end),
      fn updater ->
        {:monitored_by, watchers} = Process.info(updater, :monitored_by)
        Enum.each(watchers -- [self()], &kill/1)
      end
    ]

    for ending <- endings, cache <- each_atomic_cache() do
      updater = start_in_turn(cache)
      waiter = start_waiting(cache)
      ending.(updater)
      assert outcome(waiter) == {:ok, 4}
      kill(updater)
      eventually(fn -> :roost_nif.queued() == 0 end)
    end
  end

  test "200 slow updaters lose no update, and run their function at most 1,000 times" do
    for cache <- Enum.take_every(each_cache(), 5) do
      runs = :counters.new(1, [])
      add = fn count -> :counters.add(runs, 1, 1) && Process.sleep(2) && count + 1 end
      results = in_parallel(1..200, fn _ -> Roost.update(cache, :key, 0, add) end)
      assert Enum.sort(results) == Enum.map(1..200, &{:ok, &1})
      assert :counters.get(runs, 1) <= 1_000
    end
  end

  test "compute puts, deletes or keeps, and gives what it found" do
    for cache <- each_cache(ttl: 1_000) do
      assert Roost.compute(cache, :key, fn :error -> {:put, 1, tags: [:tag]} end) == :error
      advance(cache, 400)
      assert Roost.compute(cache, :key, fn {:ok, 1} -> :keep end) == {:ok, 1}
      assert Roost.ttl(cache, :key) == {:ok, 600}
      assert Roost.compute(cache, :key, fn {:ok, 1} -> {:put, 2, tags: []} end) == {:ok, 1}
      Roost.delete_tag(cache, :tag)
      assert Roost.ttl(cache, :key) == {:ok, 1_000}
      assert Roost.compute(cache, :key, fn {:ok, 2} -> :delete end) == {:ok, 2}
      assert Roost.compute(cache, :key, fn :error -> :delete end) == :error

      assert_misuse(
        "expected the function's result to be {:put, value}, {:put, value, write_opts}, " <>
          ":delete or :keep, got: a binary",
        fn -> Roost.compute(cache, :key, fn _ -> "secret" end) end
      )
    end
  end

  test "of many who compute a delete, one finds the value" do
    for cache <- each_cache() do
      found = in_parallel(1..50, fn _ -> Roost.compute(cache, :key, fn _ -> {:put, 1} end) end)
      assert Enum.count(found, &(&1 == :error)) == 1
      found = in_parallel(1..50, fn _ -> Roost.compute(cache, :key, fn _ -> :delete end) end)
      assert Enum.count(found, &(&1 == {:ok, 1})) == 1
    end
  end

  test "an update in its turn outlives the deletion of a tag that it takes away" do
    for cache <- each_atomic_cache(), tags <- [[], [:other]] do
      Roost.clear(cache)
      pause = paused_loader()
      updater = start_caller(fn -> Roost.compute(cache, :key, pause) end)

      for _ <- 1..3 do
        assert_receive {:loading, ^updater, _}
        {:ok, _} = Roost.incr(cache, :key, 1, tags: [:tag])
        resume(updater, {:put, :lost})
      end

      assert_receive {:loading, ^updater, {:ok, 3}}
      Roost.delete_tag(cache, :tag)
      resume(updater, {:put, :new, tags: tags})
      assert_receive {:loading, ^updater, :error}
      assert finish(updater, {:put, :new, tags: tags}) == :error
      assert contents(cache) == %{key: :new}
    end
  end
end
