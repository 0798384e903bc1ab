defmodule RoostDashboard.Page do
  @moduledoc """
  A LiveDashboard page that shows the named caches of the chosen node.

      live_dashboard "/dashboard", additional_pages: [roost: RoostDashboard.Page]

  Give options as `{RoostDashboard.Page, options}`:

    * `:top` - how many keys to list; 10 by default. With 0, no key is read or shown.
    * `:scan_limit` - the most entries a cache may have for its keys to be ranked at each
      refresh; 5,000 by default. A larger one is ranked only on a click.
    * `:timeout` - how long to wait for the node, in milliseconds; 5,000 by default.
  """
  use Phoenix.LiveDashboard.PageBuilder

  alias RoostDashboard.{Components, History, Remote}

  @impl true
  def init(options) do
    options = Keyword.validate!(options, top: 10, scan_limit: 5_000, timeout: 5_000)

    for {name, value} <- options, not (is_integer(value) and value >= 0) do
      raise ArgumentError, "#{name} must be a non-negative integer, got: #{inspect(value)}"
    end

    {:ok, Map.new(options)}
  end

  @impl true
  def menu_link(_options, _capabilities), do: {:ok, "Roost"}

  @impl true
  def mount(_params, options, socket) do
    {:ok, socket |> assign(options: options, caches: [], error: nil) |> refresh()}
  end

  @impl true
  def handle_refresh(socket), do: {:noreply, refresh(socket)}

  @impl true
  def handle_event("rank", %{"cache" => name}, socket) do
    caches =
      for cache <- socket.assigns.caches do
        if Atom.to_string(cache.name) == name, do: rank(cache, socket), else: cache
      end

    {:noreply, assign(socket, caches: caches)}
  end

  @impl true
  def render(assigns) do
    ~H"""
    <div id="roost">
      <div :if={@error} class="alert alert-warning" role="alert">{Components.problem(@error)}</div>
      <p :if={@caches == [] and !@error}>No named cache is running on this node.</p>
      <Components.cache :for={cache <- @caches} cache={cache} keys?={@options.top > 0} />
    </div>
    """
  end

  defp refresh(%{assigns: %{page: page, options: options, caches: caches}} = socket) do
    case Remote.read(page.node, options.timeout) do
      {:ok, readings} ->
        now = System.monotonic_time(:millisecond)
        earlier = Map.new(caches, &{&1.name, &1})
        running = Map.new(readings, &{&1.name, advance(earlier[&1.name], &1, now, options)})
        # A cache that has just stopped keeps its place for one refresh, to say so.
        stopped = for %{stats: _, name: name} <- caches, into: %{}, do: {name, %{name: name}}
        caches = stopped |> Map.merge(running) |> Map.values() |> Enum.sort_by(& &1.name)
        assign(socket, caches: rank_small(caches, socket), error: nil)

      {:error, :no_roost} ->
        assign(socket, caches: [], error: :no_roost)

      {:error, reason} ->
        assign(socket, error: reason)
    end
  end

  defp advance(%{history: history, top: top}, reading, now, options) do
    Map.merge(reading, %{
      history: History.add(history, reading.stats, now),
      top: top,
      small?: reading.stats.entries <= options.scan_limit
    })
  end

  defp advance(_new, reading, now, options) do
    advance(%{history: %History{}, top: nil}, reading, now, options)
  end

  # After one timeout the rest wait for the next refresh, or the page would wait for each in turn.
  defp rank_small(caches, socket) do
    {caches, _answers?} =
      Enum.map_reduce(caches, true, fn
        %{small?: true} = cache, true ->
          cache = rank(cache, socket)
          {cache, cache.top != {:error, :timeout}}

        cache, answers? ->
          {cache, answers?}
      end)

    caches
  end

  defp rank(%{top: _} = cache, %{assigns: %{page: page, options: %{top: count} = options}})
       when count > 0 do
    case Remote.top(page.node, cache.name, count, options.timeout) do
      {:ok, keys} -> %{cache | top: {:ok, keys, DateTime.utc_now()}}
      error -> %{cache | top: error}
    end
  end

  defp rank(cache, _socket), do: cache
end
