defmodule RoostDemo.Workload do
  @moduledoc false
  # Popular keys with a Zipf skew, interrupted by scans of keys that never return.

  @popular_keys 1_000_000
  @batch 10_000
  @batches_per_scan 20

  @doc "The same `requests` keys on every run, as batches for `RoostDemo.Replay`."
  @spec batches(pos_integer()) :: Enumerable.t()
  def batches(requests) do
    Stream.transform(0..(requests - 1)//@batch, :rand.seed_s(:exsss, 1), fn first, random ->
      positions = (first + 1)..min(first + @batch, requests)

      {keys, random} =
        if rem(div(first, @batch) + 1, @batches_per_scan) == 0,
          do: {Enum.map(positions, &(@popular_keys + &1)), random},
          else: Enum.map_reduce(positions, random, fn _, random -> zipf(random) end)

      {[{keys, positions.last / requests}], random}
    end)
  end

  # A uniform exponent makes key k about 1/k as likely as the first.
  defp zipf(random) do
    {exponent, random} = :rand.uniform_s(random)
    {trunc(:math.pow(@popular_keys, exponent)), random}
  end
end
