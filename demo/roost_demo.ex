defmodule RoostDemo do
  @moduledoc false
  # What `scripts/demo` runs. It uses only Roost's public interface.

  alias RoostDemo.{BesideEts, Herd, Replay, Trace, Workload}

  @default_size 10_000
  @max_size 1_000_000_000
  @callers 10_000
  @load_ms 200
  @rows 20_000
  @generated_requests 1_000_000

  @usage """
  Usage: scripts/demo [TRACE [SIZE]]

    TRACE  a text file with one key a line, plain or gzipped, in UTF-8
           or in UTF-16 with a byte-order mark
           (default: a generated workload)
    SIZE   how many entries the cache holds (default: #{@default_size})\
  """

  @doc "Runs the demo and returns the exit status."
  @spec main([String.t()]) :: 0 | 1
  def main(args) do
    if "--help" in args or "-h" in args, do: IO.puts(@usage), else: run(args)
    0
  rescue
    error in RoostDemo.InputError ->
      IO.puts(:stderr, "roost: " <> error.message)
      1
  end

  defp run(args) do
    {title, batches, size} = input(args)

    IO.puts("#{commas(@callers)} processes fetch one missing key; loading takes #{@load_ms} ms")
    herd = Herd.run(@callers, @load_ms)
    row("loads", commas(herd.loads))
    row("callers served", "#{commas(herd.served)} in #{commas(herd.ms)} ms")

    IO.puts("\n#{commas(@rows)} Ecto-like structs, beside an ETS table with a deadline check")
    beside = BesideEts.run(@rows)
    compare("get", beside.get, "ns")
    compare("put", beside.put, "ns")
    compare("memory for each", beside.bytes, "bytes")

    IO.puts("\nReplaying #{title} through fetch, with room for #{commas(size)} entries")
    replay = Replay.run(batches, size, &progress/2)
    row("requests", commas(replay.requests))
    row("hit ratio", percent(replay.hit_ratio, 2))
    row("  with lru", percent(replay.lru_hit_ratio, 2))
    row("memory", "#{commas(replay.bytes)} bytes in #{commas(replay.entries)} entries")
    row("calls per second", "#{commas(replay.calls_per_second)}, from one process")
  end

  defp input([]) do
    {"a generated workload (Zipf, with scans)", Workload.batches(@generated_requests),
     @default_size}
  end

  defp input(["-" <> _ = option | _]), do: refuse("unknown option #{inspect(option)}\n#{@usage}")
  defp input([path]), do: {path, Trace.batches(path), @default_size}
  defp input([path, size]), do: {path, Trace.batches(path), parse_size(size)}
  defp input(_), do: refuse("too many arguments\n#{@usage}")

  defp parse_size(text) do
    case Integer.parse(text) do
      {size, ""} when size in 1..@max_size ->
        size

      _ ->
        refuse("SIZE counts entries, in digits, from 1 to #{@max_size}; got #{inspect(text)}")
    end
  end

  @spec refuse(String.t()) :: no_return()
  defp refuse(message), do: raise(RoostDemo.InputError, message)

  defp progress(so_far, done) do
    share = if done, do: "#{percent(done, 0)} done, ", else: ""
    counts = "#{commas(so_far.requests)} requests, #{percent(so_far.hit_ratio, 1)} hits"
    IO.puts(:stderr, "  ... " <> share <> counts)
  end

  defp compare(label, %{roost: roost, ets: ets}, unit),
    do: row(label, "#{commas(roost)} #{unit}, and in ETS #{commas(ets)}")

  defp row(label, value), do: IO.puts("  " <> String.pad_trailing(label, 18) <> value)

  defp percent(ratio, decimals),
    do: :erlang.float_to_binary(ratio * 100.0, decimals: decimals) <> "%"

  defp commas(integer), do: String.replace(to_string(integer), ~r/\B(?=(\d{3})+$)/, ",")
end
