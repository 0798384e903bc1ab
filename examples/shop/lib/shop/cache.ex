defmodule Shop.Cache do
  use Roost, ttl: :timer.minutes(5)
end
