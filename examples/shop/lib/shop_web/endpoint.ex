defmodule ShopWeb.Endpoint do
  use Phoenix.Endpoint, otp_app: :shop

  @session_options [store: ShopWeb.SessionStore, key: "_shop", same_site: "Lax"]

  socket "/live", Phoenix.LiveView.Socket,
    websocket: [connect_info: [session: @session_options]],
    longpoll: [connect_info: [session: @session_options]]

  plug Plug.Session, @session_options

  plug Plug.Static, at: "/js", from: :phoenix, only: ["phoenix.min.js"]
  plug Plug.Static, at: "/js", from: :phoenix_live_view, only: ["phoenix_live_view.min.js"]
  plug Plug.Parsers, parsers: [:urlencoded]
  plug Plug.MethodOverride
  plug ShopWeb.Router
end
