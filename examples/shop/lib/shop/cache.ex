defmodule Shop.Cache do
  use Roost, otp_app: :shop, ttl: :timer.minutes(5)
end
