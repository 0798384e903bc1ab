defmodule Shop.Limits do
  use Roost, otp_app: :shop, max_entries: 100_000
end
