defmodule ShopWeb.Telemetry do
  @moduledoc "Metrics to give to a reporter."

  import Telemetry.Metrics

  @spec metrics() :: [Telemetry.Metrics.t()]
  def metrics do
    [
      sum("roost.activity.hits", tags: [:cache]),
      sum("roost.activity.misses", tags: [:cache]),
      last_value("roost.stats.bytes", tags: [:cache])
    ]
  end
end
