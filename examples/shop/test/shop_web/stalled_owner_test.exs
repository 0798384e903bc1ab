defmodule ShopWeb.StalledOwnerTest do
  # Two nodes share the sessions. The one that owns a session freezes while the other serves it.
  use ExUnit.Case, async: true

  alias ShopWeb.Request

  @changes [:drop, :renew, :clear, {:name, "Bo"}]

  setup_all do
    {web, _} = start_node()
    {owner, owner_node} = start_node()
    true = :peer.call(web, Node, :connect, [owner_node])
    for vm <- [web, owner], do: await_both_nodes(vm)

    for _ <- 1..100, do: finish(web, open(web, nil), {:name, "Ann"})
    ids = :peer.call(owner, Shop.Sessions, :keys, [])
    requests = for id <- ids, do: {id, open(web, id)}

    os_pid = :peer.call(owner, System, :pid, [])
    {_, 0} = System.cmd("sh", ["-c", "kill -STOP #{os_pid}"])
    on_exit(fn -> System.cmd("sh", ["-c", "kill -CONT #{os_pid}"]) end)
    %{web: web, requests: Map.new(Enum.zip(@changes, requests))}
  end

  for change <- @changes do
    test "#{inspect(change)} fails if the owner froze during the request", context do
      {_id, conn} = context.requests[unquote(change)]
      assert Plug.Conn.get_session(conn, :name) == "Ann"
      assert_unavailable(context.web, conn, unquote(change))
    end

    test "#{inspect(change)} fails if the owner froze before the request", context do
      {id, _conn} = context.requests[unquote(change)]
      conn = open(context.web, id)
      assert Plug.Conn.get_session(conn) == %{}
      assert_unavailable(context.web, conn, unquote(change))
    end
  end

  defp assert_unavailable(vm, conn, change) do
    assert inspect(catch_error(finish(vm, conn, change))) =~ "unavailable"
  end

  defp open(vm, id), do: :peer.call(vm, Request, :open, [id], :infinity)
  defp finish(vm, conn, change), do: :peer.call(vm, Request, :finish, [conn, change], :infinity)

  defp start_node do
    {:ok, vm, node} =
      :peer.start_link(%{
        name: :peer.random_name(),
        host: ~c"127.0.0.1",
        longnames: true,
        connection: :standard_io,
        wait_boot: 60_000,
        args: ~w(-kernel inet_dist_use_interface {127,0,0,1} -pa)c ++ :code.get_path()
      })

    {:ok, _} = :peer.call(vm, :application, :ensure_all_started, [[:plug, :roost]], :infinity)
    options = Application.fetch_env!(:shop, Shop.Sessions)
    {:ok, _} = :peer.call(vm, Roost, :start_cache, [Shop.Sessions, options], :infinity)
    {vm, node}
  end

  # No message tells of a node that joins.
  defp await_both_nodes(vm, tries \\ 1_000) do
    if length(:peer.call(vm, Shop.Sessions, :nodes, [])) < 2 do
      assert tries > 0, "the nodes did not find each other"
      Process.sleep(10)
      await_both_nodes(vm, tries - 1)
    end
  end
end
