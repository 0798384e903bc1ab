defmodule RoostBench.Topic.ZeroCopySoak do
  @moduledoc false
  # Ten minutes of writes, expiry and a moving hot set, beside many processes. It moves the clocks
  # itself, so the load is the same on any machine. It checks every value read, and counts the
  # persistent terms that vanish, since each of those is a global scan.
  @behaviour RoostBench

  alias RoostBench.{Options, Report, Shape}

  @window 5_000
  @calls_a_second 4_000

  @impl true
  def run(options) do
    idle = for _ <- 1..Options.scaled(options, 100_000), do: spawn(Process, :sleep, [:infinity])

    state = %{
      cache: Roost.new(max_bytes: 128 * 1024 * 1024, ttl: 120_000, zero_copy: true),
      calls: Options.scaled(options, @calls_a_second),
      values: %{},
      batches: [],
      reads: 0,
      wrong: 0,
      scans: 0
    }

    {rows, _} = Enum.map_reduce(1..10, state, &minute/2)
    Enum.each(idle, &Process.exit(&1, :kill))
    Report.table(options, "zero_copy_soak", "zero_copy under a moving load, by minute", rows)
  end

  defp minute(count, state) do
    seconds = (count * 60 - 60)..(count * 60 - 1)
    state = Enum.reduce(seconds, %{state | reads: 0, wrong: 0, scans: 0}, &second/2)
    values = Map.filter(state.values, fn {id, _} -> id >= first_id(seconds.last) end)
    %{zero_copy_hits: hits, zero_copy_bytes: bytes} = Roost.stats(state.cache)
    :erlang.garbage_collect()

    row = [
      minute: count,
      reads: state.reads,
      wrong: state.wrong,
      scans: state.scans,
      zero_copy_hits: hits,
      published_mib: bytes / 1_048_576,
      memory_mib: :erlang.memory(:total) / 1_048_576
    ]

    {row, %{state | values: values}}
  end

  defp second(count, state) do
    started = now()

    state =
      Enum.reduce(1..state.calls, state, fn _, state ->
        call(first_id(count) + trunc(:math.pow(@window, :rand.uniform())), state)
      end)

    :roost_nif.advance_clock(state.cache, 1_000)
    # The publisher's clock also runs by itself.
    :roost_zero_copy.advance_clock(max(0, 1_000 - (now() - started)))
    batches = for {key, {:roost_zero_copy, _}} <- :persistent_term.get(), do: key
    %{state | batches: batches, scans: state.scans + length(state.batches -- batches)}
  end

  defp call(id, %{cache: cache} = state) do
    values = Map.put_new_lazy(state.values, id, fn -> {0, Shape.value(:json, id)} end)
    {version, json} = expected = values[id]

    if :rand.uniform(100) == 1 do
      Roost.put(cache, id, {version + 1, json})
      %{state | values: Map.put(values, id, {version + 1, json})}
    else
      is_right = Roost.fetch(cache, id, fn -> {:ok, expected} end) === {:ok, expected}
      wrong = state.wrong + if(is_right, do: 0, else: 1)
      %{state | values: values, reads: state.reads + 1, wrong: wrong}
    end
  end

  defp first_id(second), do: div(second, 5) * 200

  defp now, do: System.monotonic_time(:millisecond)
end
