defmodule Roost.Nebulex.Entry do
  @moduledoc false
  # What Roost holds under a key: the value, and the fields that a match spec can ask about.

  import Record

  defrecord :entry, [:value, :touched, :exp, :tag]

  @type t :: record(:entry, value: term, touched: integer, exp: integer | :infinity, tag: term)

  # Nebulex's `:expired` event comes from a read that finds an expired entry, so Roost keeps one
  # this long.
  @grace 1_000

  @spec new(term, timeout, term) :: t
  def new(value, ttl, tag) do
    now = Nebulex.Time.now()
    exp = if ttl == :infinity, do: :infinity, else: now + ttl
    entry(value: value, touched: now, exp: exp, tag: tag)
  end

  @doc "The entry in the result of a lookup, unless it has expired."
  @spec live({:ok, t} | :error, integer) :: t | nil
  def live(found, now \\ Nebulex.Time.now())
  def live({:ok, entry(exp: exp) = entry}, now) when exp == :infinity or exp > now, do: entry
  def live(_found, _now), do: nil

  @spec ttl(t) :: timeout
  def ttl(entry(exp: :infinity)), do: :infinity
  def ttl(entry(exp: exp)), do: max(exp - Nebulex.Time.now(), 0)

  @doc "How long Roost is to keep the entry."
  @spec lifetime(t) :: timeout
  def lifetime(entry(exp: :infinity)), do: :infinity
  def lifetime(entry), do: ttl(entry) + @grace

  @doc "Deletes the key if it still holds `entry`, and tells whether it did."
  @spec delete_unchanged(Roost.cache(), term, t) :: boolean
  def delete_unchanged(roost, key, entry) do
    Roost.compute(roost, key, &if(&1 === {:ok, entry}, do: :delete, else: :keep)) === {:ok, entry}
  end

  @doc "The entry as the local adapter's match specs see it."
  @spec row(term, t) :: tuple
  def row(key, entry(value: value, touched: touched, exp: exp, tag: tag)),
    do: {:entry, key, value, touched, exp, tag}
end
