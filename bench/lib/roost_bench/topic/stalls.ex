defmodule RoostBench.Topic.Stalls do
  @moduledoc false
  @behaviour RoostBench

  alias RoostBench.{Options, Report, Watch}

  @impl true
  def run(options) do
    groups = [
      idle: &idle/1,
      grow: &grow/1,
      term: &large_terms/1,
      purge: &purge/1,
      tag: &delete_tag/1,
      tagged: &tagged_puts/1,
      room: &making_room/1,
      save: &save_and_stop/1,
      collect: &collect/1
    ]

    rows =
      for {_, group} <- Options.only(options, groups, &to_string(elem(&1, 0))),
          row <-
            Task.await(Task.async(fn -> group.(&Options.scaled(options, &1)) end), :infinity),
          do: row

    Report.table(options, "stalls", "How long each call held the only normal scheduler", rows)
  end

  defp idle(scaled),
    do: [Watch.call("nothing (the machine's noise)", fn -> Process.sleep(scaled.(2000)) end)]

  defp grow(scaled) do
    entries = scaled.(10_000_000)
    cache = Roost.new(max_entries: entries)

    [
      Watch.call("put until #{entries} entries", fn -> fill(cache, entries) end),
      Watch.call("top 1000", fn -> [_ | _] = Roost.top(cache, 1000) end),
      Watch.call("resize to four fifths", fn ->
        :ok = Roost.resize(cache, max_entries: div(4 * entries, 5))
      end),
      Watch.call("clear", fn -> :ok = Roost.clear(cache) end)
    ]
  end

  defp large_terms(scaled) do
    bytes = scaled.(100_000_000)
    cache = Roost.new(max_bytes: 5 * bytes)

    # A row takes about 100 bytes of heap.
    terms = [
      binary: fn -> :binary.copy(<<1>>, bytes) end,
      list: fn -> for id <- 1..div(bytes, 100), do: {id, :row, <<id::256>>} end
    ]

    Enum.flat_map(terms, fn {kind, make} ->
      term = make.()

      [
        Watch.call("put a #{div(bytes, 1_000_000)} MB #{kind}", fn ->
          :ok = Roost.put(cache, kind, term)
        end),
        Watch.call("get that #{kind}", fn -> {:ok, _} = Roost.lookup(cache, kind) end)
      ]
    end)
  end

  defp purge(scaled) do
    {cache, entries} = large_cache(scaled, ttl: 600_000)

    [
      Watch.call("purge #{entries} expired", fn ->
        :roost_nif.advance_clock(cache, 700_000)
        Roost.purge(cache)
        0 = Roost.size(cache)
      end)
    ]
  end

  defp delete_tag(scaled) do
    {cache, entries} = large_cache(scaled, tags: [:all])
    [Watch.call("delete_tag of #{entries}", fn -> :ok = Roost.delete_tag(cache, :all) end)]
  end

  defp tagged_puts(scaled) do
    for {tags, entries} <- [{50, scaled.(50_000)}, {1024, scaled.(2000)}] do
      cache = Roost.new(max_entries: entries)

      Watch.call("put #{2 * entries} entries of #{tags} tags", fn ->
        Enum.each(
          1..(2 * entries),
          &Roost.put(cache, &1, &1, tags: Enum.to_list(&1..(&1 + tags - 1)))
        )
      end)
    end
  end

  defp making_room(scaled) do
    {live, expired} = {scaled.(3_000_000), scaled.(1_000_000)}
    idle = Roost.new(max_entries: live, idle_ttl: 600_000)
    fill(idle, live)
    :roost_nif.advance_clock(idle, 400_000)
    Enum.each(1..live, &Roost.get(idle, &1))
    timed = Roost.new(max_entries: expired, ttl: 600_000)
    fill(timed, expired)

    [
      Watch.call("put among #{live} live with an idle_ttl", fn ->
        :roost_nif.advance_clock(idle, 400_000)
        :ok = Roost.put(idle, :new, 1)
      end),
      Watch.call("push among #{expired} expired", fn ->
        :roost_nif.advance_clock(timed, 700_000)
        {:ok, []} = Roost.push(timed, :new, 1)
      end)
    ]
  end

  defp save_and_stop(scaled) do
    {cache, entries} = large_cache(scaled, [])
    path = Path.join(System.tmp_dir!(), "roost_stalls_#{System.pid()}")
    save = Watch.call("save #{entries}", fn -> {:ok, ^entries} = Roost.save(cache, path) end)
    File.rm!(path)
    [save, Watch.call("stop_cache of #{entries}", fn -> :ok = Roost.stop_cache(cache) end)]
  end

  defp collect(scaled) do
    {cache, entries} = large_cache(scaled, [])
    Process.put(:cache, cache)

    [
      Watch.call("collect an unnamed cache of #{entries}", fn ->
        Process.delete(:cache)
        :erlang.garbage_collect()
      end)
    ]
  end

  defp large_cache(scaled, write_options) do
    entries = scaled.(2_000_000)
    cache = Roost.new(max_entries: entries)
    # A long binary makes each entry a resource object, which is the most work to free.
    Enum.each(1..entries, &Roost.put(cache, &1, <<&1::1024>>, write_options))
    {cache, entries}
  end

  defp fill(cache, entries), do: Enum.each(1..entries, &Roost.put(cache, &1, &1))
end
