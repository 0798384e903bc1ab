import Config

config :shop, ecto_repos: [Shop.Repo]

config :shop, Shop.Repo,
  hostname: "127.0.0.1",
  username: "postgres",
  database: "shop_#{config_env()}",
  port: String.to_integer(System.get_env("PGPORT", "5432"))

# These secrets are public. A real application reads its own in runtime.exs.
config :shop, ShopWeb.Endpoint,
  adapter: Bandit.PhoenixAdapter,
  http: [ip: {127, 0, 0, 1}, port: 4000],
  pubsub_server: Shop.PubSub,
  render_errors: [formats: [html: ShopWeb.ErrorHTML], layout: false],
  secret_key_base: String.duplicate("not a secret ", 5),
  live_view: [signing_salt: "not a secret"]

config :shop, Shop.Cache,
  warm: [{{Shop.Catalog, :warm, []}, await: true, timeout: 10_000, retry: 5_000}]

config :shop, Shop.Cache, cluster: :invalidate
config :shop, Shop.Sessions, cluster: :partition
config :shop, Shop.Limits, cluster: :partition

if config_env() == :test, do: import_config("test.exs")
