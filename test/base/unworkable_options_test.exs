defmodule Roost.UnworkableOptionsTest do
  use Roost.Case, async: true

  test "an option that can never work is refused at the start" do
    for {options, cause} <- [
          {[ttl: 100, refresh_after: 100], "refresh_after 100 contradicts ttl 100"},
          {[refresh_after: 1.0], "would expire before its reload"},
          {[ttl: -1], "for no expiry use :infinity"},
          {[name: nil], "an atom other than nil"},
          {[name: true], "an atom other than nil"},
          {[notify: false], "a pid on this node or a registered name"},
          {[role: :client], "needs the option cluster"}
        ] do
      start = fn -> Roost.start_link(Keyword.put_new(options, :name, :unworkable)) end
      assert Exception.message(assert_raise(ArgumentError, start)) =~ cause
    end

    assert_raise ArgumentError, fn -> Roost.start_cache(nil) end
    refute :unworkable in Roost.caches()
  end

  test "a share of the lifetime needs no ttl, since each entry may have its own" do
    cache = frozen_cache(refresh_after: 0.5, notify: nil)
    fetch = &Roost.fetch(cache, :token, fn -> {:ok, &1, ttl: 100} end, refresh: :wait)
    assert fetch.(1) == {:ok, 1}
    advance(cache, 60)
    assert fetch.(2) == {:ok, 2}
  end
end
