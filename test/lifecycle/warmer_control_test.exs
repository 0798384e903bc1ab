defmodule Roost.WarmerControlTest do
  use Roost.Case, async: true

  import ExUnit.CaptureLog

  setup %{line: line}, do: %{name: :"warmed#{line}"}

  def run(_cache, loader, label), do: loader.(label)

  defp paused(label, options \\ []), do: {{__MODULE__, :run, [paused_loader(), label]}, options}

  # Gives a caller whose outcome is that of the start. The cache ends with the test.
  defp start_in_background(name, warmers) do
    test = self()

    spawn_link(fn ->
      Process.flag(:trap_exit, true)
      send(test, {:outcome, self(), Roost.start_link(name: name, warm: warmers)})
      receive do: ({:EXIT, ^test, _} -> exit(:shutdown))
    end)
  end

  defp running(label) do
    assert_receive {:loading, pid, next}
    assert next == label
    pid
  end

  defp is_running(name), do: Enum.map(:roost_owner.warmers(name), & &1.is_running)

  defp start_idle(name, warmers) do
    owner = start_supervised!({Roost, name: name, warm: warmers})

    for _ <- warmers do
      assert_receive {:loading, pid, _}
      resume(pid, :ok)
    end

    eventually(fn -> not Enum.any?(is_running(name)) end)
    owner
  end

  # Each warmer monitors the job of its run.
  defp runs(name) do
    {:links, links} = Process.info(:roost_nif.info(name).owner, :links)
    is_warmer = &(:proc_lib.translate_initial_call(&1) == {:roost_warmer, :init, 1})
    Enum.count(links, &(is_warmer.(&1) and Process.info(&1, :monitors) != {:monitors, []}))
  end

  test "awaited warmers run in order, and the others after them", %{name: name} do
    warmers = [paused(:other), paused(:first, await: true), paused(:second, required: true)]
    starter = start_in_background(name, warmers)

    for {label, result} <- [first: {:error, :down}, second: :ok] do
      pid = running(label)
      assert runs(name) == 1
      refute_received {:outcome, _, _}
      resume(pid, result)
    end

    running(:other)
    assert {:ok, _} = outcome(starter)
  end

  test "a warmer that saves does not erase what an awaited one restores", %{name: name} do
    path = Path.join(temporary_folder(), "cache.roost")
    {:ok, 1_000} = Roost.save(fill(Roost.new(), 1..1_000), path)
    warm = [{{Roost, :save, [path]}, every: 600_000}, {{Roost, :restore, [path]}, await: true}]
    start_supervised!({Roost, name: name, warm: warm})
    eventually(fn -> is_running(name) == [false, false] end)
    assert {Roost.size(name), Roost.restore(Roost.new(), path)} == {1_000, {:ok, 1_000}}
  end

  test "a required warmer that fails or hangs fails the start", %{name: name} do
    starter = start_in_background(name, [paused(:first, required: true, retry: 1), paused(:next)])
    resume(running(:first), {:error, :down})
    assert outcome(starter) == {:error, {:warm_failed, :down}}
    refute_received {:loading, _, _}

    starter = start_in_background(name, [paused(:hung, required: true, timeout: 1)])
    assert outcome(starter) == {:error, {:warm_failed, :timeout}}
    refute name in Roost.caches()
  end

  test "a run is killed at its timeout, which is logged and counted", %{name: name} do
    warm = [paused(:hung, await: true, timeout: 5)]
    log = capture_log(fn -> start_supervised!({Roost, name: name, warm: warm}) end)
    assert log =~ "the warmer Roost.WarmerControlTest.run/3 was killed at its timeout of 5 ms"
    assert {runs(name), Roost.stats(name).warm_failures} == {0, 1}

    assert [%{last: %{duration: duration, failure: "was killed" <> _}}] =
             :roost_owner.warmers(name)

    assert duration >= 5
  end

  test "a failed run is retried until one succeeds", %{name: name} do
    start_supervised!({Roost, name: name, warm: [paused(:flaky, retry: 1, every: 600_000)]})

    endings = [
      {:error, :down},
      fn -> raise "down" end,
      fn -> Process.exit(self(), :kill) end,
      :ok
    ]

    for ending <- endings, do: resume(running(:flaky), ending)

    eventually(fn -> match?([%{last: %{failure: :none}}], :roost_owner.warmers(name)) end)
    assert {is_running(name), Roost.stats(name).warm_failures} == {[false], 3}
  end

  test "warm runs every warmer in order, and gives the first error", %{name: name} do
    start_idle(name, [paused(1), paused(2), paused(3)])

    for {results, expected} <- [
          {[:ok, :anything, :ok], :ok},
          {[:ok, {:error, :first}, {:error, :second}], {:error, :first}}
        ] do
      caller = start_caller(fn -> Roost.warm(name) end)

      for {result, label} <- Enum.with_index(results, 1) do
        pid = running(label)
        assert runs(name) == 1
        resume(pid, result)
      end

      assert outcome(caller) == expected
    end

    assert Roost.warm(Roost.new()) == :ok
  end

  test "callers of warm wait out the current run, and share the next", %{name: name} do
    owner = start_supervised!({Roost, name: name, warm: [paused(:slow)]})
    first = running(:slow)
    [{warmer, _status}] = GenServer.call(owner, :warmers)
    :erlang.trace(warmer, true, [:receive])
    callers = for _ <- 1..3, do: start_caller(fn -> Roost.warm(name) end)
    for _ <- callers, do: assert_receive({:trace, ^warmer, :receive, {:run, _}})
    assert {is_running(name), runs(name)} == {[true], 1}

    resume(first, :ok)
    resume(running(:slow), {:error, :later})
    assert shared_outcome(callers) == {:error, :later}
    assert is_running(name) == [false]
  end

  test "a warmer that calls warm is refused, as it would wait for itself", %{name: name} do
    start_idle(name, [paused(:own)])
    caller = start_caller(fn -> Roost.warm(name) end)
    resume(running(:own), fn -> Roost.warm(name) end)
    assert outcome(caller) == {:error, {:error, :badarg}}
  end

  test "a stop kills a run, and tells the callers of warm", %{name: name} do
    start_idle(name, [paused(:slow)])
    caller = start_caller(fn -> Roost.warm(name) end)
    monitor = Process.monitor(running(:slow))
    stop_supervised!(name)
    assert_receive {:DOWN, ^monitor, _, _, _}
    assert outcome(caller) == {:error, :stopped}
  end

  test "a start that awaits a warmer ends with its parent", %{name: name} do
    starter = start_in_background(name, [paused(:slow, await: true)])
    monitor = Process.monitor(running(:slow))
    Process.unlink(starter)
    kill(starter)
    assert_receive {:DOWN, ^monitor, _, _, _}
    assert eventually(fn -> name not in Roost.caches() end)
  end

  test "each run is a span, also one that is killed", %{name: name} do
    stand_in =
      quote do
        def execute(event, _measurements, metadata), do: send(:observer, {event, metadata})

        def span(prefix, metadata, fun) do
          execute(prefix ++ [:start], %{}, metadata)
          {result, stop_metadata} = fun.()
          execute(prefix ++ [:stop], %{}, stop_metadata)
          result
        catch
          kind, reason ->
            execute(
              prefix ++ [:exception],
              %{},
              Map.merge(metadata, %{kind: kind, reason: reason})
            )

            :erlang.raise(kind, reason, __STACKTRACE__)
        end
      end

    in_new_vm(fn ->
      forward_logs()
      Process.register(self(), :observer)
      Code.put_compiler_option(:ignore_module_conflict, true)
      Module.create(:telemetry, stand_in, file: "telemetry")
      warmer = paused(:watched, retry: 1)
      function = {__MODULE__, :run, 3}
      {:ok, _} = Roost.start_link(name: name, warm: [warmer])

      for {ending, event, expected} <- [
            {{:error, :down}, :stop, %{result: :error}},
            {fn -> Process.exit(self(), :kill) end, :exception, %{kind: :exit, reason: :killed}},
            {:ok, :stop, %{result: :ok}}
          ] do
        resume(running(:watched), ending)
        assert_receive {[:roost, :warm, :start], %{cache: ^name, function: ^function} = start}
        assert_receive {[:roost, :warm, ^event], metadata}
        assert Map.delete(metadata, :stacktrace) == Map.merge(start, expected)
      end

      {:ok, _} = Roost.start_link(name: :hung, warm: [paused(:hung, timeout: 1)])
      assert_receive {[:roost, :warm, :exception], %{cache: :hung, reason: :timeout}}
    end)
  end
end
