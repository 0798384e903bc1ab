defmodule RoostDashboard.Page do
  @moduledoc """
  A LiveDashboard page that shows the named caches of the chosen node.

      live_dashboard "/dashboard", additional_pages: [roost: RoostDashboard.Page]

  Give options as `{RoostDashboard.Page, options}`:

    * `:top` - how many keys to list: a number for every cache, or a list of `{cache, number}`
      for only those. Keys may be secrets, so by default none is read or shown.
    * `:scan_limit` - the most entries a cache may have for its keys to be ranked at each
      refresh; 5,000 by default. A larger one is ranked only on a click.
    * `:timeout` - how long to wait for the node, in milliseconds; 5,000 by default.
  """
  use Phoenix.LiveDashboard.PageBuilder

  alias RoostDashboard.{Components, History, Remote}

  # The milliseconds over which a cache's first rates are measured.
  @first_interval 200

  @impl true
  def init(options) do
    options = Keyword.validate!(options, top: 0, scan_limit: 5_000, timeout: 5_000)
    Enum.each(options, &check!/1)
    {:ok, Map.new(options)}
  end

  defp check!({:top, [_ | _] = counts}) do
    Keyword.keyword?(counts) ||
      raise ArgumentError, "top must list pairs of {cache, number}, got: #{inspect(counts)}"

    for {cache, count} <- counts, do: check!({"top of #{inspect(cache)}", count})
  end

  defp check!({:top, []}), do: :ok
  defp check!({_name, value}) when is_integer(value) and value >= 0, do: :ok

  defp check!({name, value}) do
    raise ArgumentError, "#{name} must be a non-negative integer, got: #{inspect(value)}"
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
      <Components.cache
        :for={cache <- @caches}
        cache={cache}
        keys?={top_count(@options, cache) > 0}
      />
    </div>
    """
  end

  defp refresh(%{assigns: %{page: page, options: options, caches: caches}} = socket) do
    case Remote.read(page.node, options.timeout) do
      {:ok, readings} ->
        now = now()
        earlier = Map.new(caches, &{&1.name, &1})
        running = Map.new(readings, &{&1.name, advance(earlier[&1.name], &1, now, options)})
        # A cache that has just stopped keeps its place for one refresh, to say so.
        stopped = for %{stats: _, name: name} <- caches, into: %{}, do: {name, %{name: name}}
        caches = stopped |> Map.merge(running) |> Map.values() |> Enum.sort_by(& &1.name)
        assign(socket, caches: caches |> first_rates(socket) |> rank_small(socket), error: nil)

      {:error, :no_roost} ->
        assign(socket, caches: [], error: :no_roost)

      {:error, reason} ->
        assign(socket, error: reason)
    end
  end

  defp advance(_earlier, %{disabled?: true} = reading, _now, _options), do: reading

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

  # A rate takes two readings, and the next refresh may be half a minute away, or turned off.
  defp first_rates(caches, %{assigns: %{page: page, options: options}}) do
    with true <- Enum.any?(caches, &match?(%{history: %{points: []}}, &1)),
         :ok <- Process.sleep(@first_interval),
         {:ok, readings} <- Remote.read(page.node, options.timeout) do
      readings = Map.new(readings, &{&1.name, &1})

      Enum.map(caches, fn
        %{name: name, history: %{points: []}} = cache when is_map_key(readings, name) ->
          advance(cache, readings[name], now(), options)

        cache ->
          cache
      end)
    else
      _ -> caches
    end
  end

  defp now, do: System.monotonic_time(:microsecond) / 1000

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

  defp rank(%{top: _} = cache, %{assigns: %{page: page, options: options}}) do
    count = top_count(options, cache)

    case count > 0 and Remote.top(page.node, cache.name, count, options.timeout) do
      false -> cache
      {:ok, keys} -> %{cache | top: {:ok, keys, DateTime.utc_now()}}
      error -> %{cache | top: error}
    end
  end

  defp rank(cache, _socket), do: cache

  defp top_count(%{top: count}, _cache) when is_integer(count), do: count
  defp top_count(%{top: counts}, cache), do: Keyword.get(counts, cache.name, 0)
end
