defmodule Shop.Limits do
  use Roost, max_entries: 100_000
end
