defmodule RoostBench.Topic.HitRatio do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Report}

  @compared ~w(lru caffeine best_peer optimal)
  @quick_requests 10_000

  @impl true
  def run(options) do
    schedulers = options.schedulers || 1

    rows =
      options
      |> Options.only(baselines(options.traces), &"#{&1["trace"]} (#{&1["group"]})")
      |> Enum.chunk_by(& &1["trace"])
      |> Enum.flat_map(fn [%{"trace" => name} | _] = sizes ->
        trace = read(Path.join(options.traces, name <> ".txt.gz"), options)
        Enum.map(sizes, &row(&1, trace, schedulers, options))
      end)

    means =
      for {group, rows} <- Enum.group_by(rows, & &1[:group]) do
        columns = for name <- ["Roost" | @compared], do: {name, mean(rows, name)}
        [group: group] ++ columns ++ [worst_lead: rows |> Enum.map(& &1[:lead]) |> Enum.min()]
      end

    # These two variations have files of their own among the standard results.
    options = %{options | variations: options.variations -- [:schedulers, :via]}
    name = if options.via == :get, do: "hit_ratio", else: "hit_ratio_fetch"
    name = if schedulers == 1, do: name, else: "#{name}_#{schedulers}_schedulers"

    title =
      "Percent of requests hit, by #{options.via}, on #{schedulers} scheduler(s); " <>
        "lead is over best_peer"

    Report.table(options, name, title, rows)
    Report.table(options, name <> "_mean", "Means", means)
  end

  defp row(baseline, trace, schedulers, options) do
    entries = String.to_integer(baseline["entries"])
    percent = &elem(Float.parse(baseline[&1]), 0)
    roost = replay(trace, entries, schedulers, options)

    [trace: baseline["trace"], group: baseline["group"], entries: entries] ++
      [{"Roost", roost} | Enum.map(@compared, &{&1, percent.(&1)})] ++
      [lead: roost - percent.("best_peer")]
  end

  defp mean(rows, name),
    do: Enum.sum(for row <- rows, {^name, value} <- row, do: value) / length(rows)

  # The replayers take requests from one cursor, so that they keep to the trace's order.
  defp replay(trace, entries, schedulers, options) do
    cache = Roost.new(max_entries: entries, policy: options.policy)
    cursor = :atomics.new(1, [])
    misses = :counters.new(1, [:write_concurrency])

    1..schedulers
    |> Enum.map(fn _ ->
      Task.async(fn -> request_all(options.via, cache, trace, cursor, misses) end)
    end)
    |> Task.await_many(:infinity)

    Roost.stop_cache(cache)
    100 * (1 - :counters.get(misses, 1) / div(byte_size(trace), 8))
  end

  defp request_all(via, cache, trace, cursor, misses) do
    offset = :atomics.add_get(cursor, 1, 8) - 8

    if offset < byte_size(trace) do
      <<key::64>> = binary_part(trace, offset, 8)
      request(via, cache, key, misses)
      request_all(via, cache, trace, cursor, misses)
    end
  end

  defp request(:get, cache, key, misses) do
    with nil <- Roost.get(cache, key) do
      :counters.add(misses, 1, 1)
      :ok = Roost.put(cache, key, key)
    end
  end

  defp request(:fetch, cache, key, misses),
    do: {:ok, _} = Roost.fetch(cache, key, fn -> {:ok, :counters.add(misses, 1, 1)} end)

  defp baselines(folder) do
    path = Path.join(folder, "baselines.csv")

    lines =
      path
      |> read_file()
      |> String.trim_leading("\uFEFF")
      |> String.split(["\r", "\n"], trim: true)

    with [header | [_ | _] = rows] <- Enum.map(lines, &String.split(&1, ",")),
         [] <- (~w(trace group entries) ++ @compared) -- header do
      Enum.map(rows, &Map.new(Enum.zip(header, &1)))
    else
      _ ->
        Mix.raise(
          "#{path} needs rows with the columns trace, group, entries, #{Enum.join(@compared, ", ")}"
        )
    end
  end

  # The keys as 64-bit integers in one binary, which processes share and never collect.
  defp read(path, options) do
    keys = path |> read_file() |> gunzip(path) |> parse(nil, <<>>, path)
    if keys == <<>>, do: Mix.raise("#{path} has no keys")

    if options.quick,
      do: binary_part(keys, 0, min(byte_size(keys), 8 * @quick_requests)),
      else: keys
  end

  defp gunzip(bytes, path) do
    :zlib.gunzip(bytes)
  catch
    :error, :data_error -> Mix.raise("#{path} is not a whole gzip file")
  end

  defp read_file(path) do
    case File.read(path) do
      {:ok, bytes} ->
        bytes

      {:error, reason} ->
        Mix.raise(
          "cannot read #{path}: #{:file.format_error(reason)}. " <>
            "Name a folder of traces, as bench/README.md describes"
        )
    end
  end

  defp parse(<<digit, rest::binary>>, key, keys, path) when digit in ?0..?9,
    do: parse(rest, (key || 0) * 10 + digit - ?0, keys, path)

  defp parse(<<space, rest::binary>>, nil, keys, path) when space in ~c" \t\r\n",
    do: parse(rest, nil, keys, path)

  defp parse(<<?\n, rest::binary>>, key, keys, path),
    do: parse(rest, nil, <<keys::binary, key::64>>, path)

  # What follows the key, such as the object's size, is not used.
  defp parse(<<space, rest::binary>>, key, keys, path) when space in ~c" \t\r",
    do: parse(skip_line(rest), nil, <<keys::binary, key::64>>, path)

  defp parse(<<>>, nil, keys, _), do: keys
  defp parse(<<>>, key, keys, _), do: <<keys::binary, key::64>>

  defp parse(_, _, keys, path),
    do:
      Mix.raise(
        "#{path}: request #{div(byte_size(keys), 8) + 1} has a key that is not a whole number"
      )

  defp skip_line(<<?\n, rest::binary>>), do: rest
  defp skip_line(<<_, rest::binary>>), do: skip_line(rest)
  defp skip_line(<<>>), do: <<>>
end
