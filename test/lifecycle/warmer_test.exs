defmodule Roost.WarmerTest do
  use Roost.Case, async: true

  def warm(cache, test, result) do
    send(test, {:warmed, Roost.incr(cache, :runs)})
    result.()
  end

  test "a warmer is awaited, and runs again after a failure, which is logged", %{test: name} do
    start_supervised!(
      {Roost, name: name, warm: [{{__MODULE__, :warm, [self(), fn -> :ok end]}, await: true}]}
    )

    assert_received {:warmed, {:ok, 1}}

    in_new_vm(fn ->
      forward_logs()

      for {failure, index} <-
            Enum.with_index([
              fn -> raise "secret" end,
              fn -> {:error, :down} end,
              fn -> Process.exit(self(), :kill) end
            ]) do
        {:ok, owner} =
          Roost.start_link(
            name: :"warm#{index}",
            warm: [{{__MODULE__, :warm, [self(), failure]}, every: 5}]
          )

        assert_receive {:warmed, {:ok, 2}}
        assert_receive {:logged, event}

        assert to_string(:logger_formatter.format(event, %{})) =~
                 "the warmer Roost.WarmerTest.warm/3"

        GenServer.stop(owner)
      end
    end)

    assert_misuse("option warm needs a supervised cache; use child_spec or start_link", fn ->
      Roost.new(warm: [])
    end)
  end
end
