defmodule Shop.Sessions do
  use Roost, idle_ttl: :timer.minutes(30), ttl: :timer.hours(12)
end
