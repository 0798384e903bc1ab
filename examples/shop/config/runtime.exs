import Config

config :shop, Shop.Cache,
  max_bytes: String.to_integer(System.get_env("CACHE_MIB", "64")) * 1024 * 1024

if System.get_env("CACHE") == "off", do: config(:shop, Shop.Cache, enabled: false)

if path = System.get_env("SESSIONS_FILE") do
  config :shop, Shop.Sessions, cluster: :none, persist: path
end
