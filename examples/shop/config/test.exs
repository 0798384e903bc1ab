import Config

config :shop, Shop.Cache, sandbox: true
config :shop, Shop.Limits, sandbox: true

config :shop, Shop.Repo, pool: Ecto.Adapters.SQL.Sandbox
config :shop, ShopWeb.Endpoint, server: true, http: [port: 0]
config :roost, stats_interval: 100
config :logger, level: :warning
