defmodule RoostDashboard.Test.Router do
  @moduledoc false
  use Phoenix.Router
  import Phoenix.LiveDashboard.Router

  pipeline :browser do
    plug(:fetch_query_params)
    plug(:fetch_session)
    plug(:protect_from_forgery)
  end

  scope "/" do
    pipe_through(:browser)

    live_dashboard "/dashboard", additional_pages: [roost: RoostDashboard.Page]

    live_dashboard("/keys",
      live_session_name: :keys,
      additional_pages: [roost: {RoostDashboard.Page, top: 4}]
    )

    live_dashboard("/some_keys",
      live_session_name: :some_keys,
      additional_pages: [roost: {RoostDashboard.Page, top: [{Shop.Cache, 10}]}]
    )

    live_dashboard("/metrics", live_session_name: :metrics, metrics: RoostDashboard.Test.Telemetry)
  end
end

defmodule RoostDashboard.Test.Telemetry do
  @moduledoc false

  def metrics, do: RoostDashboard.Metrics.all() ++ my_metrics()

  defp my_metrics, do: [Telemetry.Metrics.last_value("vm.memory.total")]
end

defmodule RoostDashboard.Test.Endpoint do
  @moduledoc false
  use Phoenix.Endpoint, otp_app: :roost_dashboard

  @session [store: :cookie, key: "_test", signing_salt: "test salt"]

  socket("/live", Phoenix.LiveView.Socket, websocket: [connect_info: [session: @session]])

  plug(Plug.Session, @session)
  plug(RoostDashboard.Test.Router)
end

defmodule RoostDashboard.ErrorView do
  @moduledoc false

  @spec render(String.t(), map()) :: String.t()
  def render(template, _assigns), do: Phoenix.Controller.status_message_from_template(template)
end
