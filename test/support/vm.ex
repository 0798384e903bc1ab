defmodule Roost.Case.VM do
  @moduledoc false
  # Another VM, for tests that measure or damage a whole one.

  @calm ~w(+sbwt none +sbwtdcpu none +sbwtdio none -kernel logger_level critical)c

  @doc """
  Starts a VM that lasts as long as the caller. `:flags` go to `erl`, `:shell` runs before it, and
  `start: false` leaves the application unstarted.
  """
  def start_vm(options \\ []) do
    erl = :filename.join([:code.root_dir(), ~c"bin", ~c"erl"])
    script = ~c"#{options[:shell]}\nexec \"$0\" \"$@\""
    paths = Enum.reject(:code.get_path(), &List.starts_with?(&1, :code.root_dir()))
    flags = Enum.map(options[:flags] || [], &to_charlist/1)

    {:ok, vm, _node} =
      :peer.start_link(%{
        connection: :standard_io,
        exec: {~c"/bin/sh", [~c"-c", script, erl]},
        args: flags ++ @calm ++ [~c"-pa" | paths],
        wait_boot: 60_000
      })

    application = if options[:start] == false, do: :elixir, else: :roost
    {:ok, _} = :peer.call(vm, :application, :ensure_all_started, [application], :infinity)

    patience = [
      :ex_unit,
      :assert_receive_timeout,
      ExUnit.configuration()[:assert_receive_timeout]
    ]

    :ok = :peer.call(vm, :application, :set_env, patience, :infinity)
    vm
  end

  @doc "Runs a function of a test module in the VM. What it raises is raised here."
  def run_in(vm, fun) do
    {:module, module} = Function.info(fun, :module)

    unless :peer.call(vm, :erlang, :module_loaded, [module], :infinity) do
      code = :persistent_term.get({__MODULE__, module})
      {:module, _} = :peer.call(vm, :code, :load_binary, [module, ~c"test", code], :infinity)
    end

    case :peer.call(vm, __MODULE__, :outcome_of, [fun], :infinity) do
      {:returned, result} -> result
      {:raised, kind, reason, stacktrace} -> :erlang.raise(kind, reason, stacktrace)
      {:died, reason} -> exit(reason)
    end
  end

  # Where a linked process's failure ends the call, `:peer.call/5` just returns `:badarg`.
  def outcome_of(fun) do
    waiter = self()

    {pid, monitor} =
      spawn_monitor(fn ->
        try do
          send(waiter, {self(), {:returned, fun.()}})
        catch
          kind, reason -> send(waiter, {self(), {:raised, kind, reason, __STACKTRACE__}})
        end
      end)

    receive do
      {^pid, outcome} -> outcome
      {:DOWN, ^monitor, _, _, reason} -> {:died, reason}
    end
  end

  def in_new_vm(options \\ [], fun) do
    vm = start_vm(options)
    result = run_in(vm, fun)
    :peer.stop(vm)
    result
  end

  @doc "Sends the caller `{:logged, event}` for all that its VM logs, and prints none of it."
  def forward_logs do
    test = self()

    forward = fn event, _ ->
      send(test, {:logged, event})
      :stop
    end

    _ = :logger.remove_primary_filter(:forward)
    :ok = :logger.add_primary_filter(:forward, {forward, nil})
    :ok = :logger.set_primary_config(:level, :warning)
  end

  # A test module has no file for another VM to load.
  def __after_compile__(env, code), do: :persistent_term.put({__MODULE__, env.module}, code)
end
