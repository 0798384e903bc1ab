defmodule ShopWeb.RateLimit do
  @moduledoc "Allows each address 100 requests a minute."
  @behaviour Plug

  import Plug.Conn

  @spec init(keyword) :: keyword
  def init(opts), do: opts

  @spec call(Plug.Conn.t(), keyword) :: Plug.Conn.t()
  def call(conn, _opts) do
    case Shop.Limits.incr(conn.remote_ip, ttl: :timer.minutes(1)) do
      {:ok, count} when count > 100 -> conn |> send_resp(429, "Too many requests") |> halt()
      _allowed_or_unavailable -> conn
    end
  end
end
