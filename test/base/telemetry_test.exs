defmodule Roost.TelemetryTest do
  use Roost.Case, async: true

  # The functions that Roost calls, as the library documents them. Events go to `:observer`.
  @stand_in (quote do
               defmodule :telemetry do
                 def execute(event, measurements, metadata) do
                   send(:observer, {event, measurements, metadata})
                   :ok
                 end

                 def list_handlers(event), do: :persistent_term.get({:handlers, event}, [:one])

                 def span(prefix, metadata, fun) do
                   execute(prefix ++ [:start], %{}, metadata)
                   {result, stop_metadata} = fun.()
                   execute(prefix ++ [:stop], %{}, stop_metadata)
                   result
                 catch
                   kind, reason ->
                     details = Map.merge(metadata, %{kind: kind, reason: reason})
                     execute(prefix ++ [:exception], %{}, details)
                     :erlang.raise(kind, reason, __STACKTRACE__)
                 end
               end
             end)

  defp with_telemetry(flags \\ [], fun) do
    in_new_vm([flags: flags], fn ->
      Process.register(self(), :observer)
      Code.put_compiler_option(:ignore_module_conflict, true)
      Code.compile_quoted(@stand_in)
      fun.()
    end)
  end

  defp load_events do
    receive do
      {[:roost, :load, event], _, metadata} -> [{event, metadata} | load_events()]
    after
      0 -> []
    end
  end

  test "the activity events add up to the counters" do
    with_telemetry(~w(-roost stats_interval 5), fn ->
      {:ok, _} = Roost.start_cache(:watched)

      for count <- [3, 4] do
        Roost.get_many(:watched, 1..count)
        assert next_misses(count) == 0
      end

      assert_receive {[:roost, :activity], %{misses: 0} = gains, %{cache: :watched}}
      refute is_map_key(gains, :entries)
    end)
  end

  defp next_misses(left) when left <= 0, do: left

  defp next_misses(left) do
    assert_receive {[:roost, :activity], %{misses: misses}, %{cache: :watched}}
    next_misses(left - misses)
  end

  test "the span of a reload that is cut off ends" do
    with_telemetry(fn ->
      cache = tap(fill(frozen_cache(), [:key]), &advance(&1, 2))
      Roost.fetch(cache, :key, paused_loader(), refresh_after: 1, timeout: 200)
      assert_receive {[:roost, :load, :start], _, %{key: :key}}
      assert_receive {[:roost, :load, :exception], _, ending}
      assert %{key: :key, kind: :exit, reason: :killed} = ending
    end)
  end

  test "each load is one span that says how it ended, and hits and waiters emit nothing" do
    with_telemetry(fn ->
      {:ok, _} = Roost.start_cache(:watched)
      about = %{cache: :watched, key: :a}

      for result <- [:error, :ignore, :ok] do
        Roost.fetch(:watched, :a, fn -> {result, 1} end)
        assert load_events() == [start: about, stop: Map.put(about, :result, result)]
      end

      assert {Roost.fetch(:watched, :a, forbidden_loader()), load_events()} == {{:ok, 1}, []}

      assert catch_throw(Roost.fetch(:watched, :b, &throw/1)) == :b
      assert [start: _, exception: %{key: :b, kind: :throw, reason: :b}] = load_events()

      Roost.fetch_many(:watched, [:a, :b, :c], fn _ -> {:ok, %{}} end)
      assert [start: %{keys: [:b, :c]}, stop: %{keys: [:b, :c], result: :ok}] = load_events()

      loader = start_load(:watched, :shared)
      waiters = start_waiters(:watched, :shared, 3)
      resume(loader, {:ok, 1})
      shared_outcome([loader | waiters])
      assert [start: _, stop: _] = load_events()
    end)
  end

  test "stats are gathered only while they have a handler" do
    with_telemetry(~w(-roost stats_interval infinity), fn ->
      {:ok, _} = Roost.start_cache(:watched)
      attach = &:persistent_term.put({:handlers, [:roost, &1]}, &2)
      Enum.each([:stats, :activity], &attach.(&1, []))
      report = fn -> send(:roost_reporter, :timeout) && :sys.get_state(:roost_reporter) end
      report.()
      refute_received _

      for event <- [:stats, :activity] do
        attach.(event, [:one])
        report.()
        assert_received {[:roost, :stats], _, _}
        assert_received {[:roost, :activity], _, _}
        attach.(event, [])
      end
    end)
  end

  test "a load goes by its cache's name if there is one, however the cache was reached" do
    with_telemetry(fn ->
      named =
        for mode <- [:none, :invalidate, :partition],
            {:ok, handle} = Roost.start_cache(mode, cluster: mode),
            cache <- [mode, handle],
            do: {cache, mode}

      private = Roost.new()

      for {cache, label} <- [{private, private} | named] do
        [key, other] = [make_ref(), make_ref()]
        Roost.fetch(cache, key, &{:ok, &1})
        Roost.fetch_many(cache, [other], fn _ -> {:ok, %{}} end)
        advance(cache, 10)
        Roost.fetch(cache, key, &{:ok, &1}, refresh_after: 5)

        for _kind <- [:load, :batch, :reload], event <- [:start, :stop] do
          assert_receive {[:roost, :load, ^event], _, metadata}
          assert metadata.cache == label
        end
      end
    end)
  end

  test "each named cache reports its numbers again and again" do
    with_telemetry(~w(-roost stats_interval 10), fn ->
      for name <- [:first, :second], do: Roost.start_cache(name, max_entries: 5)

      for entries <- 1..2, name <- [:first, :second] do
        fill(name, [entries])
        assert_receive {[:roost, :stats], %{entries: ^entries} = numbers, %{cache: ^name}}
        assert numbers == Map.delete(Roost.stats(name), :max_bytes)
      end
    end)
  end
end
