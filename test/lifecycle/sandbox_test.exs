defmodule Roost.SandboxTest do
  use Roost.Case, async: true
  doctest Roost.Sandbox

  defp outside(fun), do: fun |> start_caller() |> outcome()

  test "a process without a sandbox can read and fetch, but its writes and removals raise" do
    start_supervised!({Roost, name: :outsiders, sandbox: true})
    Roost.Sandbox.checkout(:outsiders)
    fill(:outsiders, [:row])

    for call <- [
          fn -> Roost.delete(:outsiders, :row) end,
          fn -> Roost.incr(:outsiders, :count) end,
          fn -> Roost.clear(Roost.whereis(:outsiders)) end,
          fn -> Roost.defer(fn -> Roost.put(:outsiders, :row, 1) end) end
        ] do
      assert {:caught, :error, reason, stacktrace} = outside(call)
      assert Exception.format(:error, reason, stacktrace) =~ "Roost.Sandbox.allow"
    end

    assert outside(fn -> Roost.get_or_store(:outsiders, :row, fn -> :own end) end) == :own
    assert contents(:outsiders) == %{row: :row}
  end

  test "a shared sandbox serves every process that has none, until its owner ends" do
    start_supervised!({Roost, name: :shared, sandbox: true})
    pause = paused_loader()
    owner = start_caller(fn -> pause.(Roost.Sandbox.checkout(:shared, shared: true)) end)
    assert_receive {:loading, ^owner, :ok}
    assert for(_ <- 1..2, do: outside(fn -> Roost.incr(:shared, :n) end)) == [ok: 1, ok: 2]
    assert outside(fn -> Roost.Sandbox.checkout(:shared) && Roost.get(:shared, :n) end) == nil

    assert_raise ArgumentError, ~r/as shared/, fn ->
      Roost.Sandbox.checkout(:shared, shared: true)
    end

    kill(owner)
    assert_raise ArgumentError, fn -> Roost.incr(:shared, :n) end
  end
end
