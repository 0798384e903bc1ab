defmodule Roost.LockTest do
  # The count of those who are in line is for the whole VM.
  use Roost.Case, async: false

  defmodule Cache do
    use Roost
  end

  setup do
    assert_lines_empty()
    on_exit(&assert_lines_empty/0)
  end

  # Those who died last in a line stay there until a sweep.
  defp assert_lines_empty, do: assert(eventually(fn -> :roost_nif.queued() == 0 end)) && :ok

  defp start_locker(cache, key, around \\ & &1.(), options \\ [timeout: :infinity]) do
    pause = paused_loader()
    lock = fn -> Roost.with_lock(cache, key, fn -> pause.(key) end, options) end
    start_caller(fn -> around.(lock) end)
  end

  defp holding(pid), do: assert_receive({:loading, ^pid, _key}) && pid

  defp start_holder(cache, key \\ :key), do: holding(start_locker(cache, key))

  defp lining_up(start) do
    before = :roost_nif.queued()
    tap(start.(), fn _ -> eventually(fn -> :roost_nif.queued() > before end) end)
  end

  defp start_waiter(cache), do: lining_up(fn -> start_locker(cache, :key) end)

  defp free?(cache, key \\ :key) do
    try_it = fn -> Roost.with_lock(cache, key, fn -> :free end, timeout: 0) end
    outcome(start_caller(try_it)) == {:ok, :free}
  end

  defp with_traces(lock) do
    Process.flag(:trap_exit, true)
    result = capture(lock)
    {result, Process.info(self(), [:messages, :monitors, :links, :dictionary])}
  end

  @no_traces [messages: [], monitors: [], links: [], dictionary: []]

  test "the function runs once, in the caller, and touches no entry" do
    start_supervised!({Roost, name: :locks, cluster: :invalidate})
    policies = Enum.map(each_policy(10), &Roost.new/1)

    for cache <- [:locks, Roost.new(enabled: false) | policies] do
      before = Roost.stats(cache)
      assert Roost.with_lock(cache, :key, fn -> send(self(), :ran) end) == {:ok, :ran}
      assert Process.info(self(), :messages) == {:messages, [:ran]}
      assert_received :ran
      assert Roost.stats(cache) == before

      holder = start_holder(cache)
      assert {Roost.put(cache, :key, 1), Roost.clear(cache)} == {:ok, :ok}
      assert Roost.update(cache, :key, 1, & &1) == {:ok, 1}
      refute free?(cache)
      assert finish(holder, {:error, :timeout}) == {:ok, {:error, :timeout}}
      assert free?(cache)
    end
  end

  test "callers are served in order, also when some of them die" do
    cache = Roost.new()
    holder = start_holder(cache)
    waiters = for _ <- 1..9, do: start_waiter(cache)
    dying = for at <- [0, 3, 4, 8], do: Enum.at(waiters, at)
    Enum.each(dying, &kill/1)
    refute free?(cache)
    kill(holder)

    for waiter <- waiters -- dying do
      assert_receive {:loading, next, :key}
      assert next == waiter
      refute free?(cache)
      assert finish(waiter, :done) == {:ok, :done}
    end
  end

  test "a holder may take its lock again, ahead of those who wait, and keeps it afterwards" do
    cache = Roost.new()
    again = fn fun -> Roost.with_lock(cache, :key, fun, timeout: 0) end

    {:ok, waiter} =
      again.(fn ->
        waiter = start_waiter(cache)
        assert again.(fn -> again.(fn -> :inner end) end) == {:ok, {:ok, :inner}}
        assert catch_throw(again.(fn -> throw(:inner) end)) == :inner
        assert :roost_nif.queued() == 2
        waiter
      end)

    assert finish(holding(waiter), :done) == {:ok, :done}
  end

  test "only the same key of the same cache waits" do
    cache = Roost.new()
    large = Map.new(1..20_000, &{&1, "#{&1}"})
    holders = for key <- [1, large], do: start_holder(cache, key)
    assert Enum.all?([1.0, "1", {1} | Enum.to_list(2..200)], &free?(cache, &1))
    assert free?(Roost.new(), 1)
    refute free?(cache, Map.new(20_000..1//-1, &{&1, "#{&1}"}))
    Enum.each(holders, &finish(&1, :done))
  end

  test "a caller that waited is left as it was, however its function ends" do
    for {ending, expected} <- [
          {fn -> :done end, {:ok, :done}},
          {fn -> :erlang.error(:boom) end, {:caught, :error, :boom}},
          {fn -> throw(:boom) end, {:caught, :throw, :boom}},
          {fn -> exit(:boom) end, {:caught, :exit, :boom}}
        ],
        release <- [&finish(&1, :done), &kill/1] do
      cache = Roost.new()
      holder = start_holder(cache)
      waiter = lining_up(fn -> start_locker(cache, :key, &with_traces/1, timeout: 2 ** 80) end)
      release.(holder)
      assert {result, @no_traces} = finish(holding(waiter), ending)
      assert with({:caught, kind, why, _} <- result, do: {:caught, kind, why}) == expected
      assert :roost_nif.queued() == 0
    end
  end

  test "a caller that times out runs nothing, and passes its place on" do
    cache = Roost.new()
    holder = start_holder(cache)
    impatient = start_locker(cache, :key, &with_traces/1, timeout: 30)
    eventually(fn -> :roost_nif.queued() == 2 or not Process.alive?(impatient) end)
    patient = start_locker(cache, :key)
    assert outcome(impatient) == {{:error, :timeout}, @no_traces}
    eventually(fn -> Process.info(patient, :monitors) == {:monitors, [process: holder]} end)
    refute_received {:loading, _, _}
    finish(holder, :done)
    assert finish(holding(patient), :done) == {:ok, :done}
  end

  test "the places of holders that were killed are freed, though nobody asks for their keys" do
    cache = Roost.new()
    1..300 |> Enum.map(&start_holder(cache, &1)) |> Enum.each(&kill/1)
    Roost.stop_cache(cache)
    assert_lines_empty()
  end

  test "callers that race, give up and die are never inside together" do
    cache = Roost.new()
    inside = :ets.new(:inside, [:public])

    work = fn ->
      for {_, other} <- :ets.lookup(inside, :pid), do: refute(Process.alive?(other))
      :ets.insert(inside, {:pid, self()})
      :erlang.yield()
      assert :ets.take(inside, :pid) == [pid: self()]
    end

    lock = &Roost.with_lock(cache, :key, work, timeout: &1)

    victim = fn ->
      pid = spawn(fn -> Stream.run(Stream.repeatedly(fn -> lock.(:infinity) end)) end)
      :erlang.yield()
      kill(pid)
    end

    many = fn timeout -> with_traces(fn -> Enum.uniq(for _ <- 1..500, do: lock.(timeout)) end) end

    for {results, traces} <-
          while_repeating([victim], fn -> in_parallel([0, 0, 1, 60_000, 60_000], many) end) do
      assert results -- [{:ok, true}, {:error, :timeout}] == []
      assert Keyword.take(traces, [:messages, :monitors]) == [messages: [], monitors: []]
    end
  end

  test "a lock holds while Roost's processes are killed and its cache restarts" do
    in_new_vm(fn ->
      Logger.configure(level: :none)
      {:ok, _} = Roost.start_cache(:locks)
      holder = start_holder(:locks)
      waiter = start_waiter(:locks)

      for {id, _, _, _} <- Supervisor.which_children(:roost_sup) do
        {_, pid, _, _} = List.keyfind(Supervisor.which_children(:roost_sup), id, 0)
        kill(pid)
        eventually(fn -> Enum.all?(internal_processes(), &(is_pid(&1) and &1 != pid)) end)
        refute free?(:locks)
      end

      :ok = Roost.stop_cache(:locks)
      :ok = Application.stop(:roost)
      :ok = Application.start(:roost)
      {:ok, handle} = Roost.start_cache(:locks)
      refute free?(:locks) or free?(handle)
      refute_received {:loading, _, _}
      assert finish(holder, :done) == {:ok, :done}
      assert finish(holding(waiter), :done) == {:ok, :done}
    end)
  end

  test "it works in a cache module and inside defer" do
    start_supervised!(Cache)
    assert Cache.defer(fn -> Cache.with_lock(:key, fn -> free?(Cache) end) end) == {:ok, false}
    holder = start_holder(Cache)
    assert Cache.with_lock(:key, fn -> :ran end, timeout: 0) == {:error, :timeout}
    finish(holder, :done)
  end

  test "each sandbox has locks of its own" do
    start_supervised!({Roost, name: :locks, sandbox: true, cluster: :partition})
    holder = holding(start_locker(:locks, :key, &(Roost.Sandbox.checkout(:locks) && &1.())))
    Roost.Sandbox.checkout(:locks)
    lock = &Roost.with_lock(:locks, :key, &1, timeout: 0)
    in_task = fn -> Task.await(Task.async(fn -> lock.(fn -> :ran end) end)) end
    assert lock.(in_task) == {:ok, {:error, :timeout}}
    finish(holder, :done)
  end

  test "bad input is named, and takes no place" do
    {cache, never} = {Roost.new(), fn -> flunk("it ran") end}

    for {arguments, text} <- [
          {[:not_running, :key, never], "not_running"},
          {[cache, bytes(2_000_000), never], "the key of a lock may take at most 1 MiB"},
          {[cache, :key, & &1], "a fun of no argument"},
          {[cache, :key, never, [timeout: -1]], "option timeout"},
          {[cache, :key, never, [ttl: 5]], "valid options are: timeout"}
        ] do
      error = assert_raise ArgumentError, fn -> apply(Roost, :with_lock, arguments) end
      assert Exception.message(error) =~ text
    end

    assert :roost_nif.queued() == 0
  end
end
