defmodule ShopWeb.TelemetryTest do
  use ExUnit.Case, async: true

  test "each metric names a measurement that a cache emits" do
    for %{event_name: event, measurement: measurement} <- ShopWeb.Telemetry.metrics() do
      handler = :telemetry_test.attach_event_handlers(self(), [event])
      assert_receive {^event, ^handler, %{^measurement => value}, %{cache: Shop.Sessions}}
      assert is_integer(value)
      :telemetry.detach(handler)
    end
  end
end
