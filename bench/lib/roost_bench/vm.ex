defmodule RoostBench.Vm do
  @moduledoc false
  # Memory is measured in a fresh VM, where no earlier test has left free blocks to reuse.

  @spec fresh(module(), atom(), list(), [charlist()]) :: term()
  def fresh(module, function, args, flags \\ []),
    do: uncaptured(fn -> call_in_peer(module, function, args, flags) end)

  @doc "For starting a peer: it inherits the I/O device, and Elixir cannot start on a captured one."
  @spec uncaptured((() -> result)) :: result when result: term()
  def uncaptured(fun) do
    Task.async(fn ->
      Process.group_leader(self(), Process.whereis(:user))
      fun.()
    end)
    |> Task.await(:infinity)
  end

  defp call_in_peer(module, function, args, flags) do
    paths = Enum.flat_map(:code.get_path(), &[~c"-pa", &1])
    {:ok, peer, _} = :peer.start_link(%{connection: :standard_io, args: flags ++ paths})

    try do
      {:ok, _} = :peer.call(peer, :application, :ensure_all_started, [:roost])
      :peer.call(peer, module, function, args, :infinity)
    after
      :peer.stop(peer)
    end
  end

  @doc "The bytes allocated and those resident, once every process's garbage has been freed."
  @spec settled() :: [memory: integer(), resident: integer()]
  def settled do
    Enum.each(Process.list(), &:erlang.garbage_collect/1)
    Process.sleep(100)
    [memory: :erlang.memory(:total), resident: resident()]
  end

  @doc "By how many bytes `fun` raises the resident memory."
  @spec growth((() -> any())) :: integer()
  def growth(fun) do
    before = resident()
    fun.()
    resident() - before
  end

  @doc "The resident memory of this VM in bytes, after collecting the caller's garbage."
  @spec resident() :: non_neg_integer()
  def resident do
    :erlang.garbage_collect()

    kilobytes =
      case File.read("/proc/self/status") do
        {:ok, status} -> status |> String.split("VmRSS:") |> List.last()
        {:error, _} -> elem(System.cmd("ps", ["-o", "rss=", "-p", System.pid()]), 0)
      end

    1024 * elem(Integer.parse(String.trim(kilobytes)), 0)
  end
end
