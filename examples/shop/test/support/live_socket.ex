defmodule ShopWeb.LiveSocket do
  @moduledoc """
  Joins a page's LiveView over a real WebSocket, as a browser does. `Phoenix.LiveViewTest` hands
  the session straight to the view, so it passes even if the socket can't read the session.
  """

  @timeout 10_000
  @text 1
  @close 8

  @doc "Gives the socket and the reply to the join, for a page that was served with that cookie."
  def join(html, cookie) do
    socket = connect(find(html, ~r/name="csrf-token" content="(.*?)"/), cookie)
    topic = "lv:" <> find(html, ~r/ id="(phx-.*?)"/)

    payload = %{
      url: "http://localhost/",
      params: %{_mounts: 0},
      session: find(html, ~r/data-phx-session="(.*?)"/),
      static: find(html, ~r/data-phx-static="(.*?)"/)
    }

    send_text(socket, Jason.encode!(["1", "1", topic, "phx_join", payload]))
    {@text, text} = receive_frame(socket)
    ["1", "1", ^topic, "phx_reply", reply] = Jason.decode!(text)
    {socket, reply}
  end

  def closed?(socket), do: match?({@close, _}, receive_frame(socket))

  defp find(html, pattern), do: hd(Regex.run(pattern, html, capture: :all_but_first))

  defp connect(csrf_token, cookie) do
    {:ok, {ip, port}} = ShopWeb.Endpoint.server_info(:http)
    {:ok, socket} = :gen_tcp.connect(ip, port, [:binary, active: false, packet: :http_bin])

    :ok =
      :gen_tcp.send(socket, """
      GET /live/websocket?#{URI.encode_query(vsn: "2.0.0", _csrf_token: csrf_token)} HTTP/1.1\r
      Host: localhost\r
      Connection: Upgrade\r
      Upgrade: websocket\r
      Sec-WebSocket-Version: 13\r
      Sec-WebSocket-Key: #{Base.encode64(:crypto.strong_rand_bytes(16))}\r
      Cookie: #{cookie}\r
      \r
      """)

    {:http_response, _, 101, _} = read(socket, 0)
    skip_headers(socket)
    :ok = :inet.setopts(socket, packet: :raw)
    socket
  end

  defp skip_headers(socket), do: read(socket, 0) == :http_eoh or skip_headers(socket)

  # A client must mask its frames. A mask of zero leaves the text as it is.
  defp send_text(socket, text) when byte_size(text) in 126..65_535 do
    :ok =
      :gen_tcp.send(socket, [<<8::4, @text::4, 1::1, 126::7, byte_size(text)::16, 0::32>>, text])
  end

  defp receive_frame(socket) do
    <<_flags::4, opcode::4, size>> = read(socket, 2)
    size = if size == 126, do: :binary.decode_unsigned(read(socket, 2)), else: size
    {opcode, read(socket, size)}
  end

  defp read(socket, size) do
    {:ok, data} = :gen_tcp.recv(socket, size, @timeout)
    data
  end
end
