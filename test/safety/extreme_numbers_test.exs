defmodule Roost.ExtremeNumbersTest do
  use Roost.Case, async: true
  import Bitwise

  defp huge_numbers,
    do: for(bits <- [31, 32, 44, 59, 62, 63, 64, 1000], by <- [-1, 0], do: (1 <<< bits) + by)

  defp negative_numbers, do: [-1 | Enum.map(huge_numbers(), &(-&1))]

  defp assert_works(cache) do
    fill(cache, 1..100)
    assert Roost.fetch(cache, :key, fn -> {:ok, 1} end) == {:ok, 1}
    assert {Roost.get(cache, 100), Roost.size(cache), Roost.purge(cache)} == {100, 101, 0}
  end

  test "a huge number in a cache option gives a working cache, or a clear error for history" do
    for n <- huge_numbers() do
      for name <- [:max_entries, :max_bytes, :ttl, :idle_ttl], policy <- [:adaptive, :lfu] do
        assert_works(Roost.new([{name, n}, policy: policy]))
      end

      assert_works(Roost.new(policy: {:two_tier, n, n}))
      cache = Roost.new(max_entries: 1)
      :ok = Roost.resize(cache, max_entries: n, max_bytes: n)
      assert_works(cache)

      with_history = fn -> Roost.new(history: n, max_entries: n) end

      if n <= 1 <<< 32,
        do: assert_works(with_history.()),
        else: assert_raise(ArgumentError, ~r/option history/, with_history)
    end
  end

  test "a huge history takes memory only as it fills" do
    in_new_vm(fn ->
      before = :erlang.memory(:system)
      cache = Roost.new(history: 1 <<< 32, max_entries: 10, admit: :second_miss)
      for key <- 1..100, do: Roost.fetch(cache, key, fn -> {:ok, key} end)
      fill(cache, 1..100)
      assert :erlang.memory(:system) - before < 64 <<< 20
      assert Roost.size(cache) == 10
    end)
  end

  test "a huge number in a call means what it says" do
    for n <- huge_numbers() do
      cache = frozen_cache()
      :ok = Roost.put(cache, :put, 1, n)
      :ok = Roost.expire(fill(cache, [:expire]), :expire, n)
      assert Roost.incr(cache, :incr, n, ttl: n) == {:ok, n}
      options = [ttl: n, timeout: n, refresh_after: n]
      assert Roost.fetch(cache, :fetch, fn -> {:ok, 1} end, options) == {:ok, 1}
      advance(cache, (1 <<< 31) - 2)
      assert Roost.fetch(cache, :fetch, forbidden_loader(), options) == {:ok, 1}
      assert length(Roost.top(cache, n)) == 4
    end
  end

  test "a negative ttl has already run out" do
    for n <- negative_numbers() do
      cache = fill(Roost.new(), [:expire])
      assert {Roost.put(cache, :put, 1, n), Roost.expire(cache, :expire, n)} == {:ok, :ok}
      assert Roost.fetch(cache, :fetch, fn -> {:ok, 1} end, ttl: n) == {:ok, 1}
      assert contents(cache) == %{}
      assert_raise ArgumentError, fn -> Roost.new(ttl: n) end
    end
  end

  test "any other negative number is misuse" do
    cache = Roost.new()

    for n <- negative_numbers() do
      for name <- [:max_entries, :max_bytes, :idle_ttl, :history] do
        assert_raise ArgumentError, ~r/option #{name}/, fn -> Roost.new([{name, n}]) end
      end

      for name <- [:timeout, :refresh_after] do
        fetch = fn -> Roost.fetch(cache, :key, forbidden_loader(), [{name, n}]) end
        assert_raise ArgumentError, ~r/option #{name}/, fetch
      end

      assert_raise ArgumentError, ~r/policy/, fn -> Roost.new(policy: {:two_tier, 1, n}) end
      assert_raise ArgumentError, ~r/max_bytes/, fn -> Roost.resize(cache, max_bytes: n) end
      assert_raise ArgumentError, ~r/count/, fn -> Roost.top(cache, n) end
    end
  end

  # Before OTP 27, turning one into digits holds a scheduler for minutes.
  test "an error does not spell out a number of a million digits" do
    vast = -(1 <<< 4_000_000)

    for wrong <- [vast, {:two_tier, 1, vast}, [%{vast => [1 | vast]}]] do
      error = assert_raise ArgumentError, fn -> Roost.new(policy: wrong) end
      assert byte_size(error.message) < 300
    end
  end

  test "deadlines stay exact as uptime passes 2^32 and 2^40 milliseconds" do
    cache = fill(frozen_cache(), [:forever])
    :ok = Roost.put(cache, :long, 1, 1 <<< 41)

    for span <- [1 <<< 31, 1 <<< 32, 1 <<< 40] do
      advance(cache, span)
      :ok = Roost.put(cache, :brief, 1, 10)
      advance(cache, 9)
      assert Roost.ttl(cache, :brief) == {:ok, 1}
      advance(cache, 1)
      assert keys(cache) == [:forever, :long]
    end

    assert Roost.ttl(cache, :long) == {:ok, (1 <<< 40) - (3 <<< 31) - 30}
  end
end
