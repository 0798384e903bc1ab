defmodule RoostDashboard.BrowserTest do
  use ExUnit.Case

  @moduletag :browser
  @moduletag timeout: 120_000

  defmodule Catalog do
    def warm(cache), do: Roost.fill(cache, fn -> {:ok, for(id <- 1..5000, do: {id, id})} end)
    def warm_prices(_cache), do: {:error, :econnrefused}
  end

  @tag :capture_log
  test "live traffic, keys that contain HTML, and a cache that stops" do
    warm = for name <- [:warm, :warm_prices], do: {{Catalog, name, []}, await: true}
    bounds = [max_entries: 6000, max_bytes: 2_000_000]
    start_supervised!({Roost, [name: :products, warm: warm] ++ bounds})
    start_supervised!({Roost, name: :searches, max_entries: 100})
    start_supervised!({Roost, name: :temporary})
    start_supervised!({Roost, name: :reports, enabled: false})

    for key <- [
          "<script>window.injected = true</script>",
          {:query, "<img src=x onerror='window.injected = true'>"},
          String.duplicate("long ", 100_000)
        ] do
      for _ <- 1..3, do: Roost.get_or_store(:searches, key, fn -> "secret value" end)
    end

    request(200_000)
    start_supervised!({Task, &traffic/0})

    {:ok, {_, number}} = RoostDashboard.Test.Endpoint.server_info(:http)
    File.mkdir_p!("tmp")
    chromium = Application.fetch_env!(:roost_dashboard, :chromium)
    url = "http://127.0.0.1:#{number}"
    args = ["test/browser/drive.js", chromium, url, "tmp/screenshot.png"]
    options = [:binary, :exit_status, :stderr_to_stdout, line: 4096, args: args]
    follow(Port.open({:spawn_executable, System.find_executable("node")}, options), [])
    refute :temporary in Roost.caches()
  end

  defp follow(port, output) do
    receive do
      {^port, {:data, {_, "stop the cache"}}} ->
        stop_supervised!(:temporary)
        follow(port, output)

      {^port, {:data, {_, line}}} ->
        follow(port, [output, line, "\n"])

      {^port, {:exit_status, status}} ->
        assert status == 0, IO.iodata_to_binary(output)
    end
  end

  defp traffic do
    request(round(700 + 400 * :math.sin(System.os_time(:millisecond) / 1000)))
    Process.sleep(50)
    traffic()
  end

  defp request(count) do
    for _ <- 1..count do
      key = {:product, trunc(:math.pow(50_000, :rand.uniform()))}
      Roost.get_or_store(:products, key, fn -> "secret value" end)
    end
  end
end
