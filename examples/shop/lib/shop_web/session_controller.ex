defmodule ShopWeb.SessionController do
  @moduledoc "Signs a visitor in by name alone, and out."
  use Phoenix.Controller, formats: [:html]

  import Plug.Conn

  @spec create(Plug.Conn.t(), map) :: Plug.Conn.t()
  def create(conn, %{"name" => name}) when is_binary(name) do
    conn
    |> configure_session(renew: true)
    |> put_session(:name, name)
    |> put_session(:live_socket_id, "visitor:" <> Ecto.UUID.generate())
    |> redirect(to: "/")
  end

  @spec delete(Plug.Conn.t(), map) :: Plug.Conn.t()
  def delete(conn, _params) do
    socket_id = get_session(conn, :live_socket_id)
    conn = conn |> configure_session(drop: true) |> redirect(to: "/")

    # Only now is the session gone, so a socket that reconnects can't find it.
    if socket_id, do: ShopWeb.Endpoint.broadcast(socket_id, "disconnect", %{})
    conn
  end
end
