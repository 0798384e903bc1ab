defmodule Roost.Sandbox do
  @moduledoc """
  A private cache for each test, so that async tests share no cached value.

  Give a cache module the option `sandbox: true`, as a rule in `config/test.exs`, and call
  `checkout/1` in each test's `setup`. That process, and those that have it among their `$callers`
  as tasks and LiveViews do, then use a cache of their own. Any other process finds the cache
  empty, and its writes and removals raise.

      iex> {:ok, _} = Roost.start_link(name: :sandboxed, sandbox: true)
      iex> Roost.Sandbox.checkout(:sandboxed)
      iex> Roost.put(:sandboxed, :a, 1)
      iex> Task.await(Task.async(fn -> Roost.get(:sandboxed, :a) end))
      1
  """

  @doc """
  Gives the calling process a new, empty cache, which ends when the process does.

  With `shared: true`, it also serves every process that has no sandbox, such as those behind a
  browser test. That test can't be async.
  """
  @spec checkout(atom, shared: boolean) :: :ok
  def checkout(cache, options \\ [])
  def checkout(cache, options) when is_atom(cache), do: :roost_sandbox.checkout(cache, options)
  def checkout(other, _options), do: :roost_error.expected("the cache", "a name", other)

  @doc """
  Has another process use the cache that `owner` has checked out. Either may be a pid or a name.
  Raises if the process has checked out a cache of its own, or another live owner has allowed it.
  """
  @spec allow(atom, GenServer.server(), GenServer.server()) :: :ok
  def allow(cache, owner, process), do: :roost_sandbox.allow(cache, pid!(owner), pid!(process))

  @doc """
  Moves the clock of the caller's own cache ahead, so that a test of expiry or of `:refresh_after`
  need not sleep. The clock runs on from there.

      iex> {:ok, _} = Roost.start_link(name: :codes, sandbox: true, ttl: 60_000)
      iex> Roost.Sandbox.checkout(:codes)
      iex> Roost.put(:codes, :ann, 4711)
      iex> Roost.Sandbox.advance(:codes, 60_000)
      iex> Roost.get(:codes, :ann)
      nil
  """
  @spec advance(atom, non_neg_integer | struct) :: :ok
  def advance(cache, time) when is_atom(cache), do: :roost_sandbox.advance(cache, time)
  def advance(other, _time), do: :roost_error.expected("the cache", "a name", other)

  defp pid!(process) do
    process?(process) or :roost_error.expected("the process", "a pid or a name", process)

    case GenServer.whereis(process) do
      pid when is_pid(pid) -> pid
      _ -> raise ArgumentError, "no process is registered as #{inspect(process)}"
    end
  end

  defp process?({:via, module, _name}), do: is_atom(module)
  defp process?({:global, _name}), do: true
  defp process?({name, node}), do: is_atom(name) and is_atom(node)
  defp process?(other), do: is_pid(other) or is_atom(other)
end
