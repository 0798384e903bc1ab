defmodule Roost.Case.Callers do
  @moduledoc false
  # Callers of `fetch` whose loaders pause until the test says how they end.

  import ExUnit.Assertions
  import Roost.Case, only: [eventually: 1]

  @doc "Runs `fun` in a process that may be killed without harm to the test."
  def start_caller(fun) do
    test = self()
    spawn(fn -> send(test, {:outcome, self(), capture(fun)}) end)
  end

  def capture(fun) do
    fun.()
  catch
    kind, reason -> {:caught, kind, reason, __STACKTRACE__}
  end

  def outcome(caller) do
    assert_receive {:outcome, ^caller, outcome}
    outcome
  end

  @doc "The one outcome that all the callers have."
  def shared_outcome(callers) do
    assert [outcome] = callers |> Enum.map(&outcome/1) |> Enum.uniq()
    outcome
  end

  @doc "A loader that sends `{:loading, pid, argument}` and waits for `resume/2`."
  def paused_loader do
    test = self()

    fn argument ->
      monitor = Process.monitor(test)
      send(test, {:loading, self(), argument})

      receive do
        {:resume, ending} -> Process.demonitor(monitor, [:flush]) && ending.()
        {:DOWN, ^monitor, _, _, _} -> {:error, :test_ended}
      end
    end
  end

  @doc "Ends a paused loader with a result, or with what a function does."
  def resume(pid, ending) when is_function(ending, 0), do: send(pid, {:resume, ending})
  def resume(pid, result), do: resume(pid, fn -> result end)

  @doc "Resumes a caller's loader, and gives what its fetch returned."
  def finish(caller, ending) do
    resume(caller, ending)
    outcome(caller)
  end

  def forbidden_loader, do: fn key -> flunk("#{inspect(key)} was loaded") end

  def start_fetch(cache, key, options \\ []) do
    {loader, options} = {paused_loader(), options ++ [timeout: :infinity]}
    start_caller(fn -> Roost.fetch(cache, key, loader, options) end)
  end

  @doc "Fetches one key by `:fetch` or `:fetch_many`, with a loader of the key's bare value."
  def fetch_by(:fetch, cache, key, load, options),
    do: Roost.fetch(cache, key, &{:ok, load.(&1)}, options)

  def fetch_by(:fetch_many, cache, key, load, options) do
    loader = fn keys -> {:ok, Map.new(keys, &{&1, load.(&1)})} end

    with {:ok, %{^key => value}} <- Roost.fetch_many(cache, [key], loader, options),
         do: {:ok, value}
  end

  @doc "Starts `fetch_by/5`, and gives the caller and the process that is inside its loader."
  def start_load_by(call, cache, key, options) do
    loader = paused_loader()
    caller = start_caller(fn -> fetch_by(call, cache, key, loader, options) end)
    assert_receive {:loading, pid, ^key}
    {caller, pid}
  end

  @doc "A caller that is inside its loader."
  def start_load(cache, key, options \\ []) do
    caller = start_fetch(cache, key, options)
    assert_receive {:loading, ^caller, ^key}
    caller
  end

  @doc "Callers that are waiting for another's load."
  def start_waiters(cache, key, count, options \\ []) do
    joining(cache, count, fn -> for _ <- 1..count, do: start_fetch(cache, key, options) end)
  end

  @doc "Runs `fun`, and returns once `count` more callers have joined a load."
  def joining(cache, count, fun) do
    expected = Roost.stats(cache).shared_loads + count
    result = fun.()
    eventually(fn -> Roost.stats(cache).shared_loads >= expected end)
    result
  end

  def pool_servers do
    names = for index <- 0..(System.schedulers() - 1), do: :"roost_pool_#{index}"
    for name <- names, pid = Process.whereis(name), do: pid
  end

  @doc "The number of callers that wait in the pool."
  def waiting do
    loads = Enum.flat_map(pool_servers(), &Map.values(:sys.get_state(&1)))
    Enum.sum(for {:load, _cache, _owner, _monitor, waiters} <- loads, do: map_size(waiters))
  end

  @doc "Waits until no server of the pool holds a waiter or a monitor."
  def assert_pool_is_idle do
    is_idle = &(Process.info(&1, :monitors) == {:monitors, []} and :sys.get_state(&1) == %{})
    assert eventually(fn -> Enum.all?(pool_servers(), is_idle) end)
  end
end
