defmodule Roost.Soak.Caller do
  @moduledoc false
  # Makes random calls until it is killed, and checks every value that it sees.
  #
  # All callers write the shared keys, whose values can be recomputed from the key and a version.
  # Only this one writes its own key, so it also knows which version is right, and for how long.

  import ExUnit.Assertions

  @shared_keys 50_000
  @tags 200

  def run(caches, calls) do
    cache = Enum.random(caches)
    key = key(trunc(:math.pow(@shared_keys, :rand.uniform())))
    call(:rand.uniform(1000), cache, key)
    :counters.add(calls, 1, 1)
    run(caches, calls)
  end

  defp key(n) when rem(n, 31) == 0, do: {fn -> n end, <<n::17>>}
  defp key(n), do: elem({n, "key:#{n}", {:key, n}, %{id: n, path: [n | 0.5]}}, rem(n, 4))

  defp value(key), do: value(key, :rand.uniform(1_000_000))

  defp value(key, version), do: {version, body(rem(version, 1000), key, version)}

  defp body(0, key, version), do: [key | Enum.to_list(version..(version + 20_000))]
  defp body(1, _key, version), do: :binary.copy(<<version::32>>, 150_000)
  defp body(n, key, version) when n < 50, do: fn -> {key, version} end
  defp body(n, key, version) when n < 100, do: {key, version ** 9, <<version::21>>}
  defp body(n, key, version) when n < 150, do: Map.new(1..40, &{&1 * version, key})
  defp body(n, key, version) when n < 500, do: {key, :binary.copy(<<version::32>>, n)}
  defp body(n, key, version) when n < 750, do: row(key, version)
  defp body(n, key, version) when n < 800, do: stray(rem(n, 6), row(key, version))
  defp body(n, _key, version) when n < 830, do: Map.new(1..40, &{:"field_#{&1}", &1 * version})
  defp body(_n, key, version), do: [key, version / 3, :atom]

  defp row(key, version) do
    %{
      __struct__: Row,
      id: version,
      key: key,
      source: {"public", "rows"},
      name: String.duplicate("n#{version}", rem(version, 17)),
      parent: if(rem(version, 3) > 0, do: %{id: div(version, 3), state: :loaded}),
      lines: for(line <- 1..rem(version, 7)//1, do: %{line: line, price: version / line})
    }
  end

  defp stray(0, row), do: %{row | source: {"public", row.id}}
  defp stray(1, row), do: %{row | parent: {1, row.id}}
  defp stray(2, row), do: %{row | lines: [row.parent | row.id]}
  defp stray(3, row), do: %{row | id: row.id ** 9, name: <<row.id::21>>}
  defp stray(4, row), do: %{row | parent: fn -> row.id end}
  defp stray(5, row), do: row |> Map.delete(:name) |> Map.put("name", row.name)

  defp check(key, {:ok, {version, _body} = value}), do: assert(value === value(key, version))
  defp check(_key, :error), do: :ok

  def check_pairs(pairs), do: Enum.each(pairs, &check_pair/1)

  defp check_pair({:counter, count}), do: assert(is_integer(count))
  defp check_pair({key, value}), do: check(key, {:ok, value})

  defp options do
    tags = [:rand.uniform(@tags), {:tag, make_ref()}]
    Enum.random([[], [ttl: :rand.uniform(300)], [tags: tags]])
  end

  defp load(key) do
    case :rand.uniform(100) do
      1 -> {:error, :unlucky}
      2 -> throw(:unlucky)
      3 -> Process.sleep(1) && {:ok, value(key)}
      _ -> {:ok, value(key), options()}
    end
  end

  # A large map that is read often gets a ready copy.
  defp call(n, cache, key) when n <= 10 do
    version = 1000 * :rand.uniform(999) + Enum.random([100, 800])
    :ok = Roost.put(cache, key, value(key, version), options())
    for _ <- 1..20, do: check(key, Roost.lookup(cache, key))
  end

  defp call(n, cache, key) when n <= 350, do: check(key, Roost.lookup(cache, key))
  defp call(n, cache, key) when n <= 550, do: :ok = Roost.put(cache, key, value(key), options())

  defp call(n, cache, key) when n <= 800 do
    options = if n > 780 and cache == :soak, do: [refresh_after: 20], else: []
    result = Roost.fetch(cache, key, &load/1, [timeout: 120_000] ++ options)
    result == {:error, :unlucky} or check(key, result)
  catch
    :unlucky -> :ok
  end

  defp call(n, cache, _key) when n <= 850 do
    {key, ttl} = {{:own, self()}, :rand.uniform(3)}
    value = value(key)
    :ok = Roost.put(cache, key, value, ttl)
    deadline = System.monotonic_time(:millisecond) + ttl + 1
    assert Roost.peek(cache, key) in [{:ok, value}, :error]

    if n == 850,
      do: Process.sleep(max(0, deadline - System.monotonic_time(:millisecond))),
      else: Roost.delete(cache, key)

    assert Roost.lookup(cache, key) == :error
  end

  defp call(n, cache, key) when n <= 880, do: check(key, Roost.take(cache, key))
  defp call(n, cache, key) when n <= 900, do: Roost.expire(cache, key, :rand.uniform(100))
  defp call(n, cache, _key) when n <= 920, do: {:ok, _} = Roost.incr(cache, :counter)

  defp call(n, cache, key) when n <= 945 do
    renew = fn old ->
      check(key, {:ok, old})
      value(key)
    end

    check(key, Roost.update(cache, key, value(key), renew))
  end

  defp call(n, cache, key) when n <= 965 do
    {:ok, evicted} = Roost.push(cache, key, value(key))
    check_pairs(evicted)
  end

  defp call(n, cache, _key) when n <= 975,
    do: with({:ok, pair} <- Roost.pop(cache), do: check_pair(pair))

  defp call(n, cache, key) when n <= 990,
    do: check_pairs(Roost.get_many(cache, [key | Enum.map(1..5, &key/1)]))

  defp call(n, cache, _key) when n <= 999, do: Roost.delete_tag(cache, :rand.uniform(@tags))

  defp call(_n, cache, _key) do
    case :rand.uniform(100) do
      1 -> Roost.clear(cache)
      n when n < 20 -> cache |> Roost.stream() |> Enum.take(200) |> check_pairs()
      n when n < 40 -> Roost.top(cache, 10)
      n when n < 60 -> Roost.resize(:soak, max_entries: Enum.random([2000, :infinity]))
      _ -> Roost.purge(cache)
    end
  end
end
