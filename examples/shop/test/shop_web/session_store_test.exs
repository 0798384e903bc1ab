defmodule ShopWeb.SessionStoreTest do
  use ExUnit.Case, async: true

  import ShopWeb.Request

  setup do
    %{id: finish(open(), {:name, "Ann"})}
  end

  test "a change keeps the id", %{id: id} do
    assert finish(open(id), {:name, "Bo"}) == id
    assert name(id) == "Bo"
  end

  test "a change keeps the deadline", %{id: id} do
    :ok = Shop.Sessions.expire(id, 60_000)
    finish(open(id), {:name, "Bo"})
    assert {:ok, left} = Shop.Sessions.ttl(id)
    assert left <= 60_000
  end

  for sign_out <- [:drop, :renew, :clear] do
    test "#{sign_out} signs out", %{id: id} do
      assert name(id) == "Ann"
      finish(open(id), unquote(sign_out))
      assert name(id) == nil
    end
  end

  test "an id that the client made up does not become a session" do
    id = finish(open("made-up"), {:name, "Ann"})
    assert {name(id), name("made-up")} == {"Ann", nil}
  end

  test "a request that ends after a sign-out does not bring the session back", %{id: id} do
    slow = open(id)
    finish(open(id), :drop)
    finish(slow, {:name, "Bo"})
    assert name(id) == nil
  end

  defp name(id), do: Plug.Conn.get_session(open(id), :name)
end
