Logger.configure(level: :warning)

Application.put_env(:roost_dashboard, RoostDashboard.Test.Endpoint,
  adapter: Bandit.PhoenixAdapter,
  http: [ip: {127, 0, 0, 1}, port: 0],
  url: [host: "127.0.0.1"],
  server: true,
  secret_key_base: String.duplicate("test", 16),
  live_view: [signing_salt: "test salt"],
  pubsub_server: RoostDashboard.Test.PubSub
)

children = [{Phoenix.PubSub, name: RoostDashboard.Test.PubSub}, RoostDashboard.Test.Endpoint]
{:ok, _} = Supervisor.start_link(children, strategy: :one_for_one)

chromium =
  System.get_env("CHROMIUM") ||
    Enum.find_value(~w(chromium chromium-browser google-chrome), &System.find_executable/1)

Application.put_env(:roost_dashboard, :chromium, chromium)

puppeteer? = fn ->
  args = ["-e", "require.resolve('puppeteer-core')"]
  match?({_, 0}, System.cmd("node", args, cd: "test/browser", stderr_to_stdout: true))
end

missing =
  cond do
    !chromium -> "Chromium was not found; install it or set CHROMIUM"
    !System.find_executable("node") -> "Node.js was not found"
    !puppeteer?.() -> "puppeteer-core was not found; run `npm install --prefix test/browser`"
    true -> nil
  end

if missing, do: IO.puts("Skipping the browser test: #{missing}.")
ExUnit.start(exclude: if(missing, do: [:browser], else: []))
