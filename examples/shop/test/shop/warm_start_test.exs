defmodule Shop.WarmStartTest do
  use Shop.DataCase

  alias Shop.{Product, Repo}

  # Shop.Cache is a sandbox here, and those run no warmer.
  test "the configured warmer has stored the products when the start returns" do
    tea = Repo.insert!(%Product{name: "Tea"})
    warm = Application.fetch_env!(:shop, Shop.Cache)[:warm]
    start_supervised!({Roost, name: :warmed, cluster: :invalidate, warm: warm})
    assert Roost.get(:warmed, {:product, tea.id}) == tea
  end

  @tag :tmp_dir
  test "with SESSIONS_FILE, a session outlives a restart", %{tmp_dir: folder} do
    System.put_env("SESSIONS_FILE", Path.join(folder, "sessions.roost"))
    options = Config.Reader.read!("config/runtime.exs")[:shop][Shop.Sessions]
    System.delete_env("SESSIONS_FILE")

    :ok = Supervisor.terminate_child(Shop.Supervisor, Shop.Sessions)
    on_exit(fn -> {:ok, _} = Supervisor.restart_child(Shop.Supervisor, Shop.Sessions) end)

    start_supervised!({Shop.Sessions, options})
    id = ShopWeb.SessionStore.put(nil, nil, %{"name" => "Ann"}, [])
    stop_supervised!(Shop.Sessions)

    start_supervised!({Shop.Sessions, options})
    assert ShopWeb.SessionStore.get(nil, id, []) == {id, %{"name" => "Ann"}}
  end
end
