defmodule Roost.RedactionTest do
  use Roost.Case, async: true

  defp holds_secret?(term), do: :erlang.term_to_binary(term) =~ "s3cret"

  defp logged do
    receive do
      {:logged, event} -> [event | logged()]
    after
      0 -> []
    end
  end

  test "no status or crash report of a server holds a key, a value or a warmer's argument" do
    in_new_vm(fn ->
      forward_logs()
      warm = [{{Roost, :put, [:warmed, "s3cret"]}, await: true}]
      {:ok, child} = Roost.start_link(name: :secrets, cluster: :invalidate, warm: warm)
      Roost.delete(:secrets, "s3cret")
      Roost.sync(:secrets)
      relay = relay(:secrets)
      for pid <- [child, relay], do: refute(holds_secret?(:sys.get_status(pid)))

      monitor = Process.monitor(relay)
      :sys.suspend(relay)
      for _ <- 1..2, do: send(relay, {:event, {:no_such_event, "s3cret"}})
      :sys.resume(relay)
      assert_receive {:DOWN, ^monitor, _, _, reason}
      assert [_ | _] = events = logged()
      refute holds_secret?({reason, events})
    end)
  end
end
