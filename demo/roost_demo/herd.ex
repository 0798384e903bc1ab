defmodule RoostDemo.Herd do
  @moduledoc false

  @doc "Has many processes fetch one missing key at once, and counts the loader's runs."
  @spec run(pos_integer(), non_neg_integer()) ::
          %{loads: integer(), served: non_neg_integer(), ms: integer()}
  def run(callers, load_ms) do
    cache = Roost.new()
    loads = :counters.new(1, [])

    slow_loader = fn ->
      :counters.add(loads, 1, 1)
      Process.sleep(load_ms)
      {:ok, "the report"}
    end

    {microseconds, results} =
      :timer.tc(fn ->
        1..callers
        |> Enum.map(fn _ -> Task.async(fn -> Roost.fetch(cache, :report, slow_loader) end) end)
        |> Task.await_many(:infinity)
      end)

    %{
      loads: :counters.get(loads, 1),
      served: Enum.count(results, &(&1 == {:ok, "the report"})),
      ms: div(microseconds, 1000)
    }
  end
end
