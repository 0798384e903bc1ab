defmodule ShopWeb.Request do
  @moduledoc "A request through `Plug.Session`, in two halves so that a test can act between them."

  import Plug.Conn

  def open(id \\ nil) do
    conn = Plug.Test.conn(:get, "/")
    conn = if id, do: Plug.Test.put_req_cookie(conn, "id", id), else: conn

    conn
    |> Plug.Session.call(Plug.Session.init(store: ShopWeb.SessionStore, key: "id"))
    |> fetch_session()
  end

  @doc "Changes the session and responds. Gives the id that the cookie then has."
  def finish(conn, change) do
    conn = conn |> change(change) |> send_resp(200, "")
    conn.resp_cookies["id"][:value]
  end

  defp change(conn, {:name, name}), do: put_session(conn, :name, name)
  defp change(conn, :clear), do: clear_session(conn)
  defp change(conn, :drop), do: configure_session(conn, drop: true)
  defp change(conn, :renew), do: conn |> configure_session(renew: true) |> clear_session()
end
