defmodule RoostDashboard.Test.Router do
  @moduledoc false
  use Phoenix.Router
  import Phoenix.LiveDashboard.Router

  pipeline :browser do
    plug(:fetch_session)
    plug(:protect_from_forgery)
  end

  scope "/" do
    pipe_through(:browser)

    live_dashboard("/dashboard", additional_pages: [roost: {RoostDashboard.Page, top: 4}])

    live_dashboard("/keyless",
      live_session_name: :keyless,
      additional_pages: [roost: {RoostDashboard.Page, top: 0}]
    )
  end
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
