defmodule Roost.Nebulex.Query do
  @moduledoc false
  # Queries: a list of keys, `nil` for all, `:expired`, or a match spec.

  alias Roost.Nebulex.Entry

  require Entry

  @spec run(Roost.cache(), map) :: list | non_neg_integer
  def run(roost, %{op: :get_all} = query), do: roost |> stream(query) |> Enum.to_list()
  def run(roost, %{op: :count_all, query: {:q, nil}}), do: Roost.size(roost)
  def run(roost, %{op: :count_all, query: query}), do: roost |> matches(query) |> Enum.count()

  def run(roost, %{op: :delete_all, query: {:q, nil}}) do
    count = Roost.size(roost)
    :ok = Roost.clear(roost)
    count
  end

  def run(roost, %{op: :delete_all, query: {:in, keys}}),
    do: Enum.count(keys, &Entry.live(Roost.take(roost, &1)))

  def run(roost, %{op: :delete_all, query: query}) do
    matches? = matcher(query)

    # Asks again as it deletes, since the entry may have been rewritten after the walk saw it.
    decide = fn key, found ->
      with {:ok, entry} <- found, true <- matches?.({key, entry}), do: :delete, else: (_ -> :keep)
    end

    roost
    |> matches(query)
    |> Enum.count(fn {key, _} ->
      decide.(key, Roost.compute(roost, key, &decide.(key, &1))) == :delete
    end)
  end

  @spec stream(Roost.cache(), map) :: Enumerable.t()
  def stream(roost, %{query: {:q, spec}}) when spec not in [nil, :expired] do
    compiled = compile(spec)
    roost |> matches({:q, nil}) |> Stream.flat_map(&apply_spec(&1, compiled))
  end

  def stream(roost, %{query: query, select: select}),
    do: roost |> matches(query) |> Stream.map(&select(&1, select))

  defp matches(roost, {:in, keys}) do
    keys
    |> Stream.uniq()
    |> Stream.map(&{&1, Entry.live(Roost.lookup(roost, &1))})
    |> Stream.filter(&elem(&1, 1))
  end

  defp matches(roost, query) do
    matches? = matcher(query)

    # A walk is started for each enumeration, so that a stream can be kept and run again.
    [roost] |> Stream.flat_map(&Roost.stream/1) |> Stream.filter(matches?)
  end

  defp matcher({:q, nil}), do: &live?/1
  defp matcher({:q, :expired}), do: &(not live?(&1))

  # As in the local adapter, a lone clause counts whatever it returns; of several, those that give
  # `true`.
  defp matcher({:q, spec}) do
    compiled = compile(with [{head, guards, _body}] <- spec, do: [{head, guards, [true]}])
    &(live?(&1) and apply_spec(&1, compiled) == [true])
  end

  defp live?({_key, entry}), do: Entry.live({:ok, entry}) != nil

  defp apply_spec({key, entry}, compiled),
    do: :ets.match_spec_run([Entry.row(key, entry)], compiled)

  defp compile(spec) do
    :ets.match_spec_compile(spec)
  rescue
    ArgumentError ->
      message = "expected the query to be nil, :expired or a match spec, got: #{inspect(spec)}"
      reraise Nebulex.QueryError, [message: message, query: spec], __STACKTRACE__
  end

  defp select({key, _entry}, :key), do: key
  defp select({_key, Entry.entry(value: value)}, :value), do: value
  defp select({key, Entry.entry(value: value)}, {:key, :value}), do: {key, value}
  defp select({key, entry}, :entry), do: Entry.row(key, entry)
end
