import Config

config :shop, Shop.Cache,
  max_bytes: String.to_integer(System.get_env("CACHE_MIB", "64")) * 1024 * 1024,
  enabled: System.get_env("CACHE") != "off"

if path = System.get_env("SESSIONS_FILE") do
  config :shop, Shop.Sessions, cluster: :none, persist: path
end
