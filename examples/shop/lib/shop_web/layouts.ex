defmodule ShopWeb.Layouts do
  @moduledoc false
  use Phoenix.Component

  @spec root(map) :: Phoenix.LiveView.Rendered.t()
  def root(assigns) do
    ~H"""
    <!DOCTYPE html>
    <html lang="en">
      <head>
        <title>Shop</title>
        <meta name="csrf-token" content={Plug.CSRFProtection.get_csrf_token()} />
        <script src="/js/phoenix.min.js"></script>
        <script src="/js/phoenix_live_view.min.js"></script>
        <script type="module">
          const params = {_csrf_token: document.querySelector("meta[name=csrf-token]").content};
          new LiveView.LiveSocket("/live", Phoenix.Socket, {params}).connect();
        </script>
      </head>
      <body>{@inner_content}</body>
    </html>
    """
  end
end
