defmodule Roost.InterruptedFillTest do
  use Roost.Case, async: true

  @moduletag :capture_log

  def warm(cache, interruptions) do
    Roost.fill(cache, fn ->
      if :atomics.sub_get(interruptions, 1, 1) >= 0,
        do: Roost.delete_where(cache, fn _ -> false end)

      {:ok, [row: 1]}
    end)
  end

  defp start(name, count, options) do
    interruptions = :atomics.new(1, [])
    :atomics.put(interruptions, 1, count)
    start_supervised({Roost, name: name, warm: [{{__MODULE__, :warm, [interruptions]}, options}]})
  end

  test "a warmer whose fill was cut short counts a failure, and runs again soon" do
    {:ok, _} = start(:interrupted, 2, [])
    eventually(fn -> Roost.get(:interrupted, :row) end)
    assert Roost.stats(:interrupted).warm_failures == 2
  end

  test "a required warmer does not pass with an empty cache" do
    {:ok, _} = start(:interrupted_once, 1, required: true)
    assert Roost.get(:interrupted_once, :row) == 1
    assert {:error, {{:warm_failed, :interrupted}, _}} = start(:never_filled, 100, required: true)
  end
end
