defmodule RoostBenchTest do
  # Runs every topic at a tiny size. It checks the tables' form and counts, never their times.
  use ExUnit.Case

  import ExUnit.CaptureIO

  alias RoostBench.{Race, Shape, Topic, Work}

  @moduletag :tmp_dir
  @moduletag timeout: 120_000

  for {topic, table, column} <- [
        {Topic.Get, "get", "speedup"},
        {Topic.Mixed, "mixed_mean", "speedup"},
        {Topic.Put, "put", "speedup"},
        {Topic.Fetch, "fetch_hit", "fetch / lookup"},
        {Topic.Lock, "lock", "Roost"},
        {Topic.SlowSource, "slow_source", "loads"},
        {Topic.Values, "values", "resident"},
        {Topic.HotKey, "hot_key", "scaling"},
        {Topic.LargeBinary, "large_binary", "speedup"},
        {Topic.Latency, "latency", "p99.9"},
        {Topic.Memory, "memory", "Roost / ETS"},
        {Topic.Idle, "idle", "high"},
        {Topic.Churn, "churn", "resident / max_bytes"},
        {Topic.SizeMix, "size_mix", "mix / mean"},
        {Topic.Scale, "scale_get", "speedup"},
        {Topic.Cluster, "cluster_read", "times_erpc"},
        {Topic.Cluster, "cluster_local", "times_alone"},
        {Topic.ClusterFaults, "cluster_killed", "loads"},
        {Topic.Deploy, "deploy", "longest_ms"},
        {Topic.Join, "join_copy", "grown_mb"},
        {Topic.Persist, "persist", "Roost / ETS"},
        {Topic.Stalls, "stalls", "longest_gap_ms"}
      ] do
    test "#{table} has a number for #{column} in every row", %{tmp_dir: dir} do
      assert [_ | _] = rows = run(unquote(topic), ["--shape", "struct"], unquote(table), dir)
      for row <- rows, do: assert({_, ""} = Float.parse(row[unquote(column)]))
    end
  end

  test "values can leave out zero_copy and memory", %{tmp_dir: dir} do
    args = ~w(--shape kinds --no-peers --no-zero-copy --no-memory)
    assert [row] = run(Topic.Values, args, "values", dir)
    figures = for call <- ~w(get put), tail <- ["", " high", " low"], do: "#{call} Roost#{tail}"
    assert Enum.sort(Map.keys(row)) == figures ++ ["shape"]
  end

  test "the hottest keys come first, and every key comes once" do
    order = Enum.to_list(Work.hottest_first(500))
    counts = Enum.frequencies(Work.draws(:zipf, 500, 50_000))

    assert Enum.take(order, 3) ==
             order |> Enum.sort_by(&(-Map.get(counts, &1, 0))) |> Enum.take(3)

    assert Enum.sort(order) == Enum.to_list(1..500)
  end

  test "values vary as rows do" do
    values = fn shape -> Enum.map(1..1_000, &Shape.value(shape, &1)) end
    distinct = fn shape, part -> values.(shape) |> MapSet.new(part) |> Enum.sort() end

    assert distinct.(:json, &length(&1["items"])) == Enum.to_list(0..9)
    assert distinct.(:schema, & &1.org.__struct__) == [Ecto.Association.NotLoaded, Shop.Org]
    assert length(distinct.(:kinds, & &1.__struct__)) == 30
    assert Race.median(Enum.map(values.(:wide), &(map_size(&1) - 2))) == 40
    assert_in_delta Enum.sum(Enum.map(values.(:preloaded), &length(&1.orders))) / 1_000, 20, 2
  end

  test "each herd causes one load", %{tmp_dir: dir} do
    assert Enum.map(run(Topic.Herd, [], "herd", dir), & &1["loads"]) == ~w(1 1 1 1)
  end

  test "the hit ratio counts each request once, on any number of schedulers", %{tmp_dir: dir} do
    baselines = "trace,group,entries,lru,caffeine,best_peer,optimal\nt,g,9,1,2,30,40\n"
    File.write!(Path.join(dir, "baselines.csv"), baselines)
    File.write!(Path.join(dir, "t.txt.gz"), :zlib.gzip("1 500\r\n\n22\n1\n333"))

    assert [%{"Roost" => "25.00", "lead" => "-5.00"}] =
             run(Topic.HitRatio, [dir], "hit_ratio", dir)

    if System.schedulers_online() > 1 do
      args = [dir, "--via", "fetch", "--schedulers", "2"]

      assert [%{"Roost" => "25.00"}] =
               run(Topic.HitRatio, args, "hit_ratio_fetch_2_schedulers", dir)
    end
  end

  test "the speedup is over the faster table, round by round" do
    times = [{"Roost", [1, 2, 1]}, {"ETS", [9, 9, 9]}, {"ETS concurrent", [2, 6, 4]}]
    assert [{:speedup, 3.0}, {:low, 2.0}, {:high, 4.0} | _] = Race.against_ets(times)
  end

  test "bad arguments are named", %{tmp_dir: dir} do
    for {args, message} <- [
          {["--shap", "integer"], ~r/bad argument --shap/},
          {["--shape", "map"], ~r/one of integer, binary, record, struct, .*; got "map"/},
          {["--rounds", "0"], ~r/--rounds must be above 0/},
          {[dir], ~r/baselines.csv: no such file/}
        ] do
      assert_raise Mix.Error, message, fn -> run(Topic.HitRatio, args, "hit_ratio", dir) end
    end
  end

  defp run(topic, args, table, dir) do
    capture_io(fn -> RoostBench.main(topic, ["--quick", "--out", dir | args]) end)
    lines = dir |> Path.join(table <> ".csv") |> File.read!() |> String.split("\n", trim: true)
    # A comma before a space is part of a name.
    [header | rows] = Enum.map(lines, &String.split(&1, ~r/,(?! )/))
    Enum.map(rows, &Map.new(Enum.zip(header, &1)))
  end
end
