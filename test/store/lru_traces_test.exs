defmodule Roost.LruTracesTest do
  use Roost.Case, async: true

  @folder Path.expand("../../../shared/traces", __DIR__)
  @baselines Path.join(@folder, "baselines.csv")
  @small ~w(web07 adaptsize corda gli ps multi1 multi3 sprite loop)
  # ROOST_ALL_TRACES=1 adds those of millions of requests.
  @large if System.get_env("ROOST_ALL_TRACES"), do: ~w(orm-busy scarab-recs w106), else: []

  unless File.exists?(@baselines) do
    IO.puts("Skipping the replay of #{Enum.join(@small, ", ")} under lru: no #{@baselines}")
    @moduletag :skip
  end

  for trace <- @small ++ @large do
    test "lru has the published hit ratios on #{trace}" do
      requests = requests(unquote(trace))
      assert [_, _, _] = rows = baselines(unquote(trace))

      for {entries, percent} <- rows do
        cache = Roost.new(policy: :lru, max_entries: entries)
        assert_in_delta 100 * replay(cache, requests), percent, 0.01
      end
    end
  end

  defp requests(trace) do
    text = @folder |> Path.join(trace <> ".txt.gz") |> File.read!() |> :zlib.gunzip()
    for line <- String.split(text, "\n", trim: true), do: elem(Integer.parse(line), 0)
  end

  defp baselines(trace) do
    [header | rows] = for line <- File.stream!(@baselines), do: String.split(line, ",")

    for [^trace | _] = cells <- rows, row = Map.new(Enum.zip(header, cells)) do
      {String.to_integer(row["entries"]), String.to_float(row["lru"])}
    end
  end
end
