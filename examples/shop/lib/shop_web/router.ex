defmodule ShopWeb.Router do
  use Phoenix.Router, helpers: false
  import Phoenix.LiveView.Router

  pipeline :browser do
    plug ShopWeb.RateLimit
    plug :accepts, ["html"]
    plug :fetch_session
    plug :put_root_layout, html: {ShopWeb.Layouts, :root}
    plug :protect_from_forgery
    plug :put_secure_browser_headers
  end

  scope "/", ShopWeb do
    pipe_through :browser

    live "/", CatalogLive
    post "/session", SessionController, :create
    delete "/session", SessionController, :delete
  end
end
