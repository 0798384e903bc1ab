defmodule RoostDashboard.PageTest do
  use ExUnit.Case
  import Phoenix.ConnTest
  import Phoenix.LiveViewTest

  alias RoostDashboard.{Components, History, Page}

  @endpoint RoostDashboard.Test.Endpoint

  defp start(name, options \\ []), do: start_supervised!({Roost, [name: name] ++ options})
  defp part(view, part), do: view |> element("[data-part=#{part}]") |> render()

  defp open(path \\ "/keys/roost") do
    {:ok, view, _} = live(build_conn(), path)
    view
  end

  defp refresh(view) do
    send(view.pid, :refresh)
    render(view)
  end

  defp count_rankings do
    :erlang.trace_pattern({:roost, :top, 2}, true, [:call_count])
    on_exit(fn -> :erlang.trace_pattern({:roost, :top, 2}, false, [:call_count]) end)
  end

  defp rankings, do: elem(:erlang.trace_info({:roost, :top, 2}, :call_count), 1)

  test "shows the fill, the hit ratio and the rates" do
    start(:users, max_entries: 1000)
    view = open()
    assert part(view, "hit-ratio") =~ "No reads"
    for _ <- 1..4, key <- 1..10, do: Roost.get_or_store(:users, key, fn -> key end)
    refresh(view)
    assert part(view, "entries") =~ "10 of 1,000"
    assert part(view, "memory") =~ "no bound"
    assert part(view, "hit-ratio") =~ "75.0%"
    refute part(view, "loads") =~ ">0.0/s"
    assert part(view, "evictions") =~ ">0.0/s"
  end

  test "escapes keys and never shows values, under each policy" do
    for {name, policy} <- [a: :adaptive, b: :lru, c: :lfu, d: {:two_tier, 5, 5}] do
      start(name, policy: policy)
      Roost.put(name, "<b>key</b>", "secret")
    end

    html = render(open())
    assert length(String.split(html, "&lt;b&gt;key&lt;/b&gt;")) == 5
    refute html =~ "secret"
  end

  test "ranks a large cache only on a click" do
    start(:large)
    Roost.put_many(:large, for(key <- 1..5001, do: {key, key}))
    count_rankings()

    view = open()
    refresh(view)
    assert rankings() == 0
    view |> element("button", "Rank keys") |> render_click()
    assert refresh(view) =~ "As of"
    assert rankings() == 1

    stop_supervised!(:large)
    assert view |> element("button", "Rank keys") |> render_click() =~ "has stopped"
  end

  test "outlives a cache that stops, and shows it when it is back" do
    start(:brief)
    view = open()
    stop_supervised!(:brief)
    assert refresh(view) =~ "has stopped"
    assert render_click(view, "rank", %{"cache" => "brief"}) =~ "has stopped"
    assert refresh(view) =~ "No named cache"
    start(:brief)
    assert refresh(view) =~ "The cache is empty"
  end

  test "by default reads and shows no key, even if asked" do
    start(:sessions)
    Roost.put(:sessions, "s3cret", 1)
    count_rankings()

    page = get(build_conn(), "/dashboard/roost")
    refute html_response(page, 200) =~ "s3cret"
    {:ok, view, _} = live(page)
    refute refresh(view) =~ "Top keys"
    refute render_click(view, "rank", %{"cache" => "sessions"}) =~ "s3cret"
    assert rankings() == 0
  end

  test "shows the keys of only the caches that top names" do
    for name <- [:sessions, Shop.Cache], do: start(name)
    Roost.put(:sessions, "s3cret", 1)
    Roost.put(Shop.Cache, "teapot", 1)
    html = render_click(open("/some_keys/roost"), "rank", %{"cache" => "sessions"})
    assert html =~ "teapot"
    refute html =~ "s3cret"
  end

  test "the metrics page names the cache and not the key" do
    start(:sessions)
    view = open("/metrics/metrics?nav=roost")
    assert {:error, "s3cret"} = Roost.fetch(:sessions, "s3cret", fn -> {:error, "s3cret"} end)
    # The page passes the event to its chart in a message, which may come after this call.
    render(view)
    assert render(view) =~ "sessions"
    refute render(view) =~ "s3cret"
  end

  @tag :capture_log
  test "shows each warmer's last run, and its failure without the data" do
    failing = {Roost, :fill, [fn -> {:error, {:down, "s3cret"}} end]}
    hanging = {Roost, :with_lock, [:key, fn -> Process.sleep(:infinity) end]}
    warm = [{Roost, :put, [:key, "s3cret"]}, failing, hanging]
    start(:rates, warm: Enum.zip(warm, [[:await], [:await], [await: true, timeout: 20]]))
    start(:cold)
    view = open()
    row = &(view |> element("[data-part=warmer]", &1) |> render())

    assert row.("Roost.put/3") =~ ~r/\d\d:\d\d:\d\d UTC.*\d ms.*OK/s
    assert row.("Roost.fill/2") =~ "Failed: it gave the error"
    assert row.("Roost.with_lock/3") =~ "Failed: it was killed at its timeout of 20 ms"
    refute render(view) =~ "s3cret"
    refute has_element?(view, "[data-cache=cold] [data-part=warmers]")
  end

  test "shows a start that waits for a warmer, and a first run that has not ended" do
    test = self()

    read = fn ->
      send(test, {:reading, self()})
      receive do: (:finish -> {:ok, []})
    end

    warm = [{{Roost, :fill, [read]}, await: true}, {Roost, :fill, [read, []]}]
    child = {Roost, name: :slow, warm: warm}
    supervisor = start_supervised!({DynamicSupervisor, strategy: :one_for_one})
    start = Task.async(DynamicSupervisor, :start_child, [supervisor, child])
    assert_receive {:reading, awaited}, 5000
    view = open()
    assert part(view, "warmers") =~ "still starting"

    send(awaited, :finish)
    assert {:ok, _} = Task.await(start)
    refresh(view)
    row = view |> element("[data-part=warmer]", "Roost.fill/3") |> render()
    assert row =~ ~r/running.*No run has ended yet/s
  end

  test "says what a score is" do
    start(:users)
    Roost.put(:users, 1, 1)
    assert part(open(), "score") =~ "how much the eviction policy values a key"
  end

  test "shows a disabled cache as disabled, until it starts enabled" do
    start(:off, enabled: false)
    start(:sandboxed, sandbox: true)
    start(:shared, cluster: :partition)
    view = open()
    assert has_element?(view, "[data-cache=off] [data-part=disabled]")
    assert has_element?(view, "[data-cache=sandboxed] [data-part=disabled]")
    refute has_element?(view, "[data-cache=off] [data-part=entries]")
    assert has_element?(view, "[data-cache=shared] [data-part=entries]")

    stop_supervised!(:off)
    start(:off)
    refresh(view)
    refute has_element?(view, "[data-cache=off] [data-part=disabled]")
    assert has_element?(view, "[data-cache=off] [data-part=entries]")
  end

  test "has a cache's charts as soon as it shows the cache" do
    start(:early)
    view = open()
    assert has_element?(view, "[data-cache=early] [data-part=loads] polyline")
    assert has_element?(view, "[data-cache=early] [data-part=evictions] polyline")

    start(:late)
    refresh(view)
    assert has_element?(view, "[data-cache=late] [data-part=loads] polyline")
  end

  test "refuses bad options" do
    assert_raise ArgumentError, fn -> Page.init(top: -1) end
    assert_raise ArgumentError, fn -> Page.init(tops: 1) end
    assert_raise ArgumentError, fn -> Page.init(top: [:users]) end
    assert_raise ArgumentError, fn -> Page.init(top: [users: -1]) end
  end

  test "answers whether more memory would help" do
    verdict = &Components.verdict({:ok, Enum.zip([0.5, 1.0, 2.0, 4.0], &1)}, %{})
    assert verdict.([0.4, 0.5, 0.7, 0.8]) =~ ~r/^Yes.*50.0% to 70.0%/
    assert verdict.([0.4, 0.5, 0.5, 0.8]) =~ ~r/^Only a lot more.*80.0%/
    assert verdict.([0.4, 0.5, 0.5, 0.5]) =~ "No. "
    assert verdict.([0.5, 0.5, 0.5, 0.5]) =~ "less would do"
    assert Components.verdict({:error, :not_enough_data}, %{evictions: 0}) =~ "Not so far"
    assert Components.verdict({:error, :not_enough_data}, %{evictions: 1}) =~ "Too early"
    assert Components.verdict({:error, :unsupported}, %{evictions: 1}) =~ "adaptive"
  end

  test "the history is bounded, and starts again with a restarted cache" do
    stats = &%{hits: 0, misses: 0, loads: &1 * 10, evictions: &1}
    history = Enum.reduce(1..100, %History{}, &History.add(&2, stats.(&1), &1 * 2000))
    assert [%{loads: 5.0, evictions: 0.5} | _] = history.points
    assert length(history.points) == 60
    assert History.add(history, stats.(1), 300_000).points == []
  end
end
