defmodule Roost.ConveniencesTest do
  use Roost.Case, async: true
  doctest Roost.Sandbox

  test "get_or_store stores nil only for nil_ttl, and each language has its own nil" do
    for cache <- each_cache(ttl: 1_000) do
      assert Roost.get_or_store(cache, 1, fn -> nil end) == nil
      assert :roost.get_or_store(cache, 2, fn -> :undefined end) == :undefined
      Roost.get_or_store(cache, 3, fn -> nil end, nil_ttl: 50, tags: [:tag])
      Roost.get_or_store(cache, 4, fn -> {:error, :bare} end, nil_ttl: 50)
      :roost.get_or_store(cache, 5, fn -> nil end, 70)
      assert contents(cache) == %{3 => nil, 4 => {:error, :bare}, 5 => nil}
      assert Enum.map(3..5, &Roost.ttl(cache, &1)) == [ok: 50, ok: 1_000, ok: 70]
    end
  end

  test "fetch! and get_or_store raise with the reason, and show only its shape" do
    cache = Roost.new()

    error =
      assert_raise Roost.Error, fn ->
        Roost.fetch!(cache, 1, fn -> {:error, {:denied, "secret"}} end)
      end

    assert {error.reason, Exception.message(error)} ==
             {{:denied, "secret"}, "could not fetch the key: {:denied, _}"}

    start_load(cache, 2)

    assert %{reason: :timeout} =
             catch_error(Roost.get_or_store(cache, 2, fn -> 1 end, timeout: 0))

    assert catch_error(:roost.get_or_store(cache, 2, fn -> 1 end, timeout: 0)) ==
             {:fetch_failed, :timeout}
  end

  test "delete_where removes keys and their loads, and counts the entries" do
    for cache <- each_cache() do
      fill(cache, 1..5_000)
      [doomed, spared] = for key <- [-2, -1], do: start_load(cache, key)
      assert Roost.delete_where(cache, &(rem(&1, 2) == 0)) == 2_500
      Enum.each([doomed, spared], &finish(&1, {:ok, 1}))
      assert Enum.sort(Roost.keys(cache)) == Enum.to_list(-1..5_000//2)
    end
  end

  test "a disabled cache stores and shares nothing, whatever a call asks for", %{test: name} do
    {:ok, _} = Roost.start_cache(name, enabled: false, cluster: :partition)

    assert {Roost.put(name, 1, 1, ttl: 99), Roost.put_new(name, 1, 1), Roost.put_many(name, a: 1)} ==
             {:ok, :ok, :ok}

    assert {Roost.incr(name, 1), Roost.update(name, 1, 5, & &1), Roost.push(name, 1, 1)} ==
             {{:ok, 1}, {:ok, 5}, {:ok, []}}

    assert Roost.compute(name, 1, fn :error -> {:put, 1} end) == :error
    start_load(name, 1)
    assert Roost.fetch(name, 1, fn -> {:ok, 2, ttl: 99} end, detach: true) == {:ok, 2}
    assert Roost.fetch_many(name, [1, 1], fn [1] -> {:ok, %{1 => 3}} end) == {:ok, %{1 => 3}}

    assert {Roost.get(name, 1), Roost.take(name, 1), Roost.get_many(name, [1]), Roost.size(name)} ==
             {nil, :error, %{}, 0}

    assert {Roost.delete(name, 1), Roost.delete_where(name, & &1), Roost.sync(name)} ==
             {:ok, 0, :ok}

    assert name in Roost.caches() and Roost.caches() == Enum.sort(Roost.caches())
    Roost.stop_cache(name)
  end

  test "any enumerable serves as keys or pairs" do
    cache = Roost.new()
    assert Roost.put_many(cache, Stream.map(1..4, &{&1, &1})) == :ok
    assert Roost.delete_many(cache, MapSet.new([1])) == :ok
    assert Roost.get_many(cache, 1..3) == %{2 => 2, 3 => 3}
    assert Roost.fetch_many(cache, 3..4, forbidden_loader()) == {:ok, %{3 => 3, 4 => 4}}
  end

  # Elixir has the struct from 1.17.
  defp duration(fields) do
    zero = %{
      __struct__: Duration,
      year: 0,
      month: 0,
      week: 0,
      day: 0,
      hour: 0,
      minute: 0,
      second: 0,
      microsecond: {0, 0}
    }

    Map.merge(zero, Map.new(fields))
  end

  test "a Duration serves as a time" do
    cache = frozen_cache(ttl: duration(week: 1, second: 1))
    Roost.put(cache, 1, 1)
    Roost.put(cache, 2, 1, duration(minute: 2))

    Roost.fetch(cache, 3, fn -> {:ok, 1, ttl: duration(microsecond: {1_500, 6})} end,
      timeout: duration(second: 1)
    )

    Roost.expire(fill(cache, [4]), 4, duration(hour: 1))

    assert Enum.map(1..4, &Roost.ttl(cache, &1)) == [
             ok: 604_801_000,
             ok: 120_000,
             ok: 2,
             ok: 3_600_000
           ]

    assert_misuse("option ttl can't be a Duration of months or years, whose length varies", fn ->
      Roost.new(ttl: duration(month: 1))
    end)
  end

  def warm(cache, test, result) do
    send(test, {:warmed, Roost.incr(cache, :runs)})
    result.()
  end

  test "a warmer is awaited, and runs again after a failure, which is logged", %{test: name} do
    start_supervised!(
      {Roost, name: name, warm: [{{__MODULE__, :warm, [self(), fn -> :ok end]}, await: true}]}
    )

    assert_received {:warmed, {:ok, 1}}

    in_new_vm(fn ->
      forward_logs()

      for {failure, index} <-
            Enum.with_index([
              fn -> raise "secret" end,
              fn -> {:error, :down} end,
              fn -> Process.exit(self(), :kill) end
            ]) do
        {:ok, owner} =
          Roost.start_link(
            name: :"warm#{index}",
            warm: [{{__MODULE__, :warm, [self(), failure]}, every: 5}]
          )

        assert_receive {:warmed, {:ok, 2}}
        assert_receive {:logged, event}

        assert to_string(:logger_formatter.format(event, %{})) =~
                 "the warmer Roost.ConveniencesTest.warm/3"

        GenServer.stop(owner)
      end
    end)

    assert_misuse("option warm needs a supervised cache; use child_spec or start_link", fn ->
      Roost.new(warm: [])
    end)
  end
end
