defmodule Roost.Case do
  @moduledoc false
  # `use Roost.Case` is `use ExUnit.Case` with the shared helpers imported.

  import ExUnit.Assertions

  defmacro __using__(options) do
    quote do
      @after_compile Roost.Case.VM
      use ExUnit.Case, unquote(options)
      import Roost.Case, warn: false
      import Roost.Case.Callers, warn: false
      import Roost.Case.VM, warn: false
    end
  end

  @doc "A cache whose clock moves only by `advance/2`."
  def frozen_cache(options \\ []) do
    cache = Roost.new(options)
    advance(cache, 0)
    cache
  end

  def advance(cache, millis), do: :roost_nif.advance_clock(cache, millis)

  def leases(cache), do: :roost_nif.leases(cache)

  @doc "Options for a cache of `size` entries under each policy that can be that small."
  def each_policy(size) do
    frequent = div(size, 2)
    tiered = if frequent > 0, do: [{:two_tier, frequent, size - frequent}], else: []
    for policy <- [:adaptive, :lru, :lfu | tiered], do: [policy: policy, max_entries: size]
  end

  @doc """
  A cache with a frozen clock under each policy and in each cluster mode, until the test ends.
  """
  def each_cache(options \\ []) do
    clustered =
      for mode <- [:invalidate, :partition] do
        name = :"cache #{System.unique_integer([:positive])}"
        ExUnit.Callbacks.start_supervised!({Roost, [name: name, cluster: mode] ++ options})
        tap(name, &advance(&1, 0))
      end

    Enum.map(each_policy(1_000_000), &frozen_cache(options ++ &1)) ++ clustered
  end

  @doc "Those of `each_cache/1` that take `incr`, `put_new` and `take`."
  def each_atomic_cache(options \\ []),
    do: Enum.reject(each_cache(options), &(:roost_nif.info(&1).cluster == :invalidate))

  @doc "Stores each key as its own value."
  def fill(cache, keys, options \\ []) do
    Enum.each(keys, &(:ok = Roost.put(cache, &1, &1, options)))
    cache
  end

  def contents(cache), do: cache |> Roost.stream() |> Map.new()

  def keys(cache), do: cache |> contents() |> Map.keys() |> Enum.sort()

  def bytes(count), do: :binary.copy("x", count)

  @doc "Reads each key, stores it on a miss, and gives the share of hits."
  def replay(cache, keys) do
    is_miss = &(Roost.lookup(cache, &1) == :error and Roost.put(cache, &1, true) == :ok)
    1 - Enum.count(keys, is_miss) / length(keys)
  end

  @doc "Waits for a state that no message announces, and gives what `check` then returned."
  def eventually(check, tries \\ 15_000) do
    cond do
      result = check.() -> result
      tries == 0 -> flunk("#{inspect(check)} never held")
      Process.sleep(2) -> eventually(check, tries - 1)
    end
  end

  @doc "Calls `fun` on every item at once, each in its own process."
  def in_parallel(items, fun) do
    items |> Enum.map(&Task.async(fn -> fun.(&1) end)) |> Task.await_many(:infinity)
  end

  @doc "Runs `body` while a process for each of `steps` repeats it."
  def while_repeating(steps, body) do
    tasks = for step <- steps, do: Task.async(fn -> repeat(step) end)
    result = body.()
    Enum.each(tasks, &send(&1.pid, :stop))
    Task.await_many(tasks, :infinity)
    result
  end

  defp repeat(step) do
    step.()

    receive do
      :stop -> :ok
    after
      0 -> repeat(step)
    end
  end

  @doc "Asserts the whole explanation of an `ArgumentError`."
  def assert_misuse(explanation, fun) do
    error = assert_raise ArgumentError, fun
    assert Exception.message(error) == "bad argument: " <> explanation
  end

  @doc "A folder that lasts as long as the test."
  def temporary_folder do
    name = "roost-test-#{System.pid()}-#{System.unique_integer([:positive])}"
    folder = Path.join(System.tmp_dir!(), name)
    File.mkdir_p!(folder)
    ExUnit.Callbacks.on_exit(fn -> File.rm_rf!(folder) end)
    folder
  end

  @doc "Sets a key of the application's environment for the length of the test."
  def put_setting(name, value) do
    former = Application.fetch_env!(:roost, name)
    Application.put_env(:roost, name, value)
    ExUnit.Callbacks.on_exit(fn -> Application.put_env(:roost, name, former) end)
  end

  def internal_processes do
    others =
      for {id, pid, _, _} <- Supervisor.which_children(:roost_sup), id != :roost_pool, do: pid

    Roost.Case.Callers.pool_servers() ++ others
  end

  @doc "The process that runs the cluster protocol for a cache."
  def relay(cache),
    do: cache |> :roost_cluster_view.of_cache() |> Tuple.to_list() |> Enum.find(&is_pid/1)

  def kill(pid) do
    monitor = Process.monitor(pid)
    Process.exit(pid, :kill)
    assert_receive {:DOWN, ^monitor, _, _, _}
  end
end
