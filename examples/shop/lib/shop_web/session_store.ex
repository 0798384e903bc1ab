defmodule ShopWeb.SessionStore do
  @behaviour Plug.Session.Store

  @typep id :: String.t() | {:missed, String.t()}

  @spec init(keyword) :: keyword
  def init(opts), do: opts

  # A read also misses when the session's node is out of reach. Given nil for
  # the id, Plug would skip `delete`, and the session would outlive a sign-out.
  @spec get(Plug.Conn.t(), String.t(), keyword) :: {id, map}
  def get(_conn, id, _opts) do
    case Shop.Sessions.lookup(id) do
      {:ok, data} -> {id, data}
      :error -> {{:missed, id}, %{}}
    end
  end

  @spec put(Plug.Conn.t(), id | nil, map, keyword) :: String.t()
  def put(_conn, nil, data, _opts) do
    id = Base.url_encode64(:crypto.strong_rand_bytes(32))
    :ok = Shop.Sessions.put(id, data)
    id
  end

  # An id that the client made up must never become a session.
  def put(conn, {:missed, id}, data, opts) do
    delete(conn, id, opts)
    put(conn, nil, data, opts)
  end

  # A request that ends after a sign-out must not bring the session back.
  def put(_conn, id, data, _opts) do
    replace = fn found -> if found == :error, do: :keep, else: {:put, data, ttl: :keep} end

    case Shop.Sessions.compute(id, replace) do
      {:error, reason} -> raise "could not write the session: #{reason}"
      _replaced_or_ended -> id
    end
  end

  @spec delete(Plug.Conn.t(), id, keyword) :: :ok
  def delete(conn, {:missed, id}, opts), do: delete(conn, id, opts)
  def delete(_conn, id, _opts), do: :ok = Shop.Sessions.delete(id)
end
