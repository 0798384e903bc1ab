defmodule Roost.Nebulex.SharedTest do
  # Nebulex's own adapter suite, whole, on the real clock.
  use ExUnit.Case, async: true
  use Nebulex.CacheTestCase

  import Nebulex.CacheCase, only: [setup_with_dynamic_cache: 3]

  defmodule Cache do
    use Nebulex.Cache, otp_app: :roost_nebulex, adapter: Roost.Nebulex
    use Nebulex.TestCache.Common
  end

  setup_with_dynamic_cache(Cache, :shared_suite, [])
end
