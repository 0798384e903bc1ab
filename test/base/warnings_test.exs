defmodule Roost.WarningsTest do
  use Roost.Case, async: true

  defp warnings(fun) do
    in_new_vm(fn ->
      forward_logs()
      fun.()
      logged()
    end)
  end

  defp logged do
    receive do
      {:logged, %{level: :warning, msg: {format, args}}} ->
        [to_string(:io_lib.format(format, args)) | logged()]
    after
      0 -> []
    end
  end

  test "a cache with an option that can't work warns as it starts, and works" do
    odd = [
      {[ttl: 100, refresh_after: 100], "not below the ttl"},
      {[ttl: 100, refresh_after: 1.0], "not below the ttl"},
      {[refresh_after: 0.5], "an entry with no ttl is never reloaded"},
      {[ttl: -1], "for no expiry use :infinity"},
      {[name: nil], "nil: this is taken as its name"},
      {[notify: false], "not a boolean"},
      {[notify: true], "not a boolean"}
    ]

    start = fn {options, _warning} ->
      options = Keyword.put_new(options, :name, :odd)
      {:ok, owner} = Roost.start_link(options)
      for _ <- 1..3, do: {:ok, 1} = Roost.fetch(options[:name], :key, fn -> {:ok, 1} end)
      :ok = Roost.clear(options[:name])
      0 = Roost.stats(options[:name]).dropped_notices
      GenServer.stop(owner)
    end

    lines = warnings(fn -> Enum.each(odd, start) end)
    assert length(lines) == length(odd)
    for {line, {_options, warning}} <- Enum.zip(lines, odd), do: assert(line =~ warning)
  end

  test "a fetch whose reload can never start warns once for each cache" do
    fetch = fn cache_options, options ->
      cache = Roost.new(cache_options)
      for key <- 1..3, do: {:ok, 1} = Roost.fetch(cache, key, fn -> {:ok, 1} end, options)
    end

    lines =
      warnings(fn ->
        fetch.([], ttl: 50, refresh_after: 60)
        fetch.([ttl: 50], refresh_after: 60)
        fetch.([], refresh_after: 0.5)
        fetch.([ttl: 600, refresh_after: 60], ttl: 10)
        fetch.([ttl: 600, refresh_after: 0.5], ttl: :infinity)
      end)

    assert length(lines) == 5
    assert Enum.all?(lines, &(&1 =~ "in a fetch, refresh_after is"))
  end

  test "options that work are taken in silence" do
    assert warnings(fn ->
             Roost.new(ttl: 100, refresh_after: 99, notify: nil)
             cache = Roost.new(refresh_after: 100)
             Roost.fetch(cache, :token, fn -> {:ok, 1, ttl: 100} end, refresh_after: 0.5)
           end) == []
  end
end
