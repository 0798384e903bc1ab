defmodule ShopWeb.CatalogLive do
  @moduledoc "Lists the newest products, and adds one."
  use Phoenix.LiveView

  alias Phoenix.LiveView.{Rendered, Socket}
  alias Shop.{Catalog, Product}

  @impl true
  @spec mount(map, map, Socket.t()) :: {:ok, Socket.t()}
  def mount(_params, session, socket) do
    {:ok, socket |> assign(visitor: session["name"]) |> assign_products()}
  end

  @impl true
  @spec handle_event(String.t(), map, Socket.t()) :: {:noreply, Socket.t()}
  def handle_event("add", %{"name" => name}, socket) do
    Catalog.save_product(%Product{}, name)
    {:noreply, assign_products(socket)}
  end

  @impl true
  @spec render(map) :: Rendered.t()
  def render(assigns) do
    ~H"""
    <.form :if={@visitor} for={%{}} action="/session" method="delete">
      Signed in as {@visitor}. <button>Sign out</button>
    </.form>
    <.form :if={!@visitor} for={%{}} action="/session" method="post">
      <input name="name" aria-label="Your name" required /> <button>Sign in</button>
    </.form>

    <h1>Products</h1>
    <form id="add" phx-submit="add">
      <input name="name" aria-label="Product" required /> <button>Add</button>
    </form>
    <ul>
      <li :for={product <- @products}>{product.name}</li>
    </ul>
    """
  end

  defp assign_products(socket), do: assign(socket, products: Catalog.newest_products(20))
end
