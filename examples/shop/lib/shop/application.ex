defmodule Shop.Application do
  @moduledoc false
  use Application

  @impl true
  @spec start(Application.start_type(), term) :: Supervisor.on_start()
  def start(_type, _args) do
    children = [
      Shop.Repo,
      Shop.Cache,
      Shop.Sessions,
      Shop.Limits,
      {Phoenix.PubSub, name: Shop.PubSub},
      ShopWeb.Endpoint
    ]

    Supervisor.start_link(children, strategy: :one_for_one, name: Shop.Supervisor)
  end
end
