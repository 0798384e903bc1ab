defmodule Roost.SandboxClockTest do
  use Roost.Case, async: true

  alias Roost.Sandbox

  @hour :timer.hours(1)

  defp checked_out(options) do
    name = :"sandbox #{System.unique_integer([:positive])}"
    start_supervised!({Roost, [name: name, sandbox: true] ++ options})
    tap(name, &Sandbox.checkout/1)
  end

  test "entries expire and come due, under every policy and cluster mode" do
    for options <- each_policy(10) ++ [[cluster: :invalidate], [cluster: :partition]] do
      cache = fill(checked_out([ttl: 3 * @hour, refresh_after: @hour] ++ options), [:a, :b])
      reload = fn -> Roost.fetch(cache, :a, fn -> {:ok, :new} end, refresh: :wait) end
      assert {Sandbox.advance(cache, 0), reload.()} == {:ok, {:ok, :a}}
      Sandbox.advance(cache, 2 * @hour)
      assert reload.() == {:ok, :new}
      Sandbox.advance(cache, @hour)
      assert contents(cache) == %{a: :new}
    end
  end

  test "an idle entry expires, its listener hears of it, and the clock runs on" do
    cache = fill(checked_out(idle_ttl: @hour, notify: self()), [:key])
    Sandbox.advance(cache, @hour - 20)
    eventually(fn -> Roost.peek(cache, :key) == :error end)
    Roost.purge(cache)
    assert_receive notice
    assert inspect(notice) =~ ":expired"
  end

  test "a large value that is read often expires under zero_copy too" do
    cache = checked_out(zero_copy: true, ttl: @hour)
    value = Enum.to_list(1..2_000)
    Roost.put(cache, :key, value)
    for _ <- 1..2_000, do: ^value = Roost.get(cache, :key)
    Sandbox.advance(cache, @hour)
    assert Roost.get(cache, :key) == nil
  end

  test "it moves the caller's sandbox only, also from a task" do
    cache = fill(checked_out(ttl: @hour), [:key])
    other = start_caller(fn -> Sandbox.checkout(cache) && Sandbox.advance(cache, @hour) end)
    assert {outcome(other), keys(cache)} == {:ok, [:key]}
    Task.await(Task.async(fn -> Sandbox.advance(cache, @hour) end))
    assert keys(cache) == []
  end

  test "a huge step ends every lifetime but infinity, and leaves the cache working" do
    cache = fill(fill(checked_out([]), [:brief], ttl: @hour), [:lasting])
    for _ <- 1..3, do: Sandbox.advance(cache, 2 ** 80)
    assert keys(fill(cache, [:later], ttl: @hour)) == [:lasting, :later]
    assert Sandbox.advance(checked_out(enabled: false), @hour) == :ok
  end

  test "bad input is named" do
    cache = checked_out([])
    start_supervised!({Roost, name: __MODULE__, sandbox: true})

    for {name, time, text} <- [
          {__MODULE__, 1, "this process has not checked out that cache"},
          {:not_running, 1, "this process has not checked out that cache"},
          {Roost.new(), 1, "a name"},
          {cache, -1, "the time"},
          {cache, 1.5, "the time"},
          {cache, :infinity, "the time"}
        ] do
      error = assert_raise ArgumentError, fn -> Sandbox.advance(name, time) end
      assert Exception.message(error) =~ text
    end
  end
end
