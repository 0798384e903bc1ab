defmodule Roost.DetachedCrashTest do
  use Roost.Case, async: true

  @moduletag :capture_log

  test "a detached loader whose linked process crashes runs once, and every caller exits" do
    for cache <- each_cache(), call <- [:fetch, :fetch_many] do
      {first, loader} = start_load_by(call, cache, :key, detach: true)
      waiters = start_waiters(cache, :key, 19, detach: true)

      resume(loader, fn ->
        spawn_link(fn -> exit(:query_failed) end)
        Process.sleep(:infinity)
      end)

      for caller <- [first | waiters],
          do: assert({:caught, :exit, :query_failed, _} = outcome(caller))

      refute_received {:loading, _, _}
      assert leases(cache) == 0
    end
  end
end
