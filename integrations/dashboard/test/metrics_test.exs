defmodule RoostDashboard.MetricsTest do
  use ExUnit.Case

  alias RoostDashboard.Metrics

  # Does what a reporter does.
  def report(_event, measurements, metadata, {metric, test}) do
    %{measurement: measure, tags: tags} = metric
    value = if is_function(measure), do: measure.(measurements), else: measurements[measure]
    send(test, {Enum.join(metric.name, "."), value, Map.take(metric.tag_values.(metadata), tags)})
  end

  setup do
    for metric <- Metrics.all() do
      :telemetry.attach(metric.name, metric.event_name, &__MODULE__.report/4, {metric, self()})
      on_exit(fn -> :telemetry.detach(metric.name) end)
    end

    :ok
  end

  test "each metric measures a real event" do
    start_supervised!({Roost, name: :measured, max_entries: 10, max_bytes: 1_000_000})
    for _ <- 1..3, do: Roost.get_or_store(:measured, :key, fn -> 1 end)
    catch_error(Roost.get_or_store(:measured, :bad, fn -> raise "failed" end))
    # Ends the wait for the next stats event.
    send(:roost_reporter, :timeout)

    assert_receive {"roost.activity.hits", 2, _}, 5000

    for metric <- Metrics.all(),
        name = Enum.join(metric.name, "."),
        name != "roost.activity.hits" do
      assert_receive {^name, value, %{cache: :measured} = tags}, 5000
      assert is_number(value)
      assert Enum.sort(Map.keys(tags)) == Enum.sort(metric.tags)
    end
  end

  test "caches without a name share a tag" do
    Roost.get_or_store(Roost.new([]), :key, fn -> 1 end)
    assert_receive {"roost.load.stop.duration", _, %{cache: :unnamed, result: :ok}}
  end

  test "buckets make distributions" do
    assert [%Telemetry.Metrics.Distribution{reporter_options: [buckets: [1, 10]]}, _] =
             Metrics.loads(buckets: [1, 10])
  end
end
