defmodule ShopWeb.EndpointTest do
  # Not async: the server's processes need the database in shared mode.
  use Shop.DataCase, async: false

  import Phoenix.ConnTest
  alias ShopWeb.LiveSocket

  @endpoint ShopWeb.Endpoint

  test "a LiveView's socket gets the session" do
    Shop.Catalog.save_product(%Shop.Product{}, "Green tea")
    {_socket, reply} = join(sign_in("Annabel"))
    assert %{"status" => "ok", "response" => %{"rendered" => rendered}} = reply
    assert Jason.encode!(rendered) =~ "Annabel"
    assert Jason.encode!(rendered) =~ "Green tea"
  end

  test "a sign-out closes the socket, which can't join again" do
    page = sign_in("Annabel")
    assert {socket, %{"status" => "ok"}} = join(page)

    assert page |> delete("/session") |> get("/") |> html_response(200) =~ "Sign in"
    assert LiveSocket.closed?(socket)
    assert {_socket, %{"status" => "error"}} = join(page)
  end

  test "an address gets 100 requests in a minute" do
    for _ <- 1..100, do: assert(get(build_conn(), "/").status == 200)
    assert get(build_conn(), "/").status == 429
    assert get(%{build_conn() | remote_ip: {127, 0, 0, 2}}, "/").status == 200
    assert {:ok, left} = Shop.Limits.ttl({127, 0, 0, 1})
    assert left <= :timer.minutes(1)
  end

  defp sign_in(name), do: build_conn() |> post("/session", name: name) |> get("/")
  defp join(page), do: LiveSocket.join(html_response(page, 200), "_shop=#{page.cookies["_shop"]}")
end
