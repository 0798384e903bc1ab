defmodule Roost.Nebulex do
  @moduledoc """
  A Nebulex 3 adapter that keeps its entries in Roost.

      use Nebulex.Cache, otp_app: :my_app, adapter: Roost.Nebulex

  It takes the options, queries and tags of `Nebulex.Adapters.Local`. The README lists what differs.
  """

  @behaviour Nebulex.Adapter
  @behaviour Nebulex.Adapter.KV
  @behaviour Nebulex.Adapter.Queryable
  @behaviour Nebulex.Adapter.Transaction
  @behaviour Nebulex.Adapter.Info

  use Nebulex.Adapter.Observable

  alias Nebulex.Adapters.Common.Info
  alias Roost.Nebulex.{Entry, Options, Query, Server}

  require Entry

  @typep meta :: Nebulex.Adapter.adapter_meta()
  @typep result(value) :: {:ok, value} | {:error, Exception.t()}

  @impl true
  defmacro __before_compile__(_env), do: :ok

  @impl true
  @spec init(keyword) :: {:ok, Supervisor.child_spec(), meta}
  def init(opts) do
    name = Keyword.get(opts, :name, opts[:cache])
    roost_opts = Options.for_roost(opts)

    {roost, children} =
      if is_atom(name) and name != nil,
        do: {name, [{Roost, [name: name] ++ roost_opts}]},
        else: {Roost.new(roost_opts), []}

    counter = if Keyword.get(opts, :stats, true), do: Info.Stats.init(opts[:telemetry_prefix])
    meta = %{roost: roost, stats_counter: counter}
    start = [children ++ [{Server, meta}], [strategy: :one_for_all, max_restarts: 0]]

    {:ok, %{id: __MODULE__, type: :supervisor, start: {Supervisor, :start_link, start}}, meta}
  end

  @impl true
  @spec fetch(meta, term, keyword) :: result(term)
  def fetch(meta, key, _opts) do
    with {:ok, entry} <- read(meta, key), do: {:ok, Entry.entry(entry, :value)}
  end

  @impl true
  @spec put(meta, term, term, Nebulex.Adapter.KV.on_write(), timeout, boolean, keyword) ::
          result(boolean)
  def put(meta, key, value, :put, ttl, false, opts) do
    entry = Entry.new(value, ttl, opts[:tag])

    case Roost.put(meta.roost, key, entry, Entry.lifetime(entry)) do
      :ok -> {:ok, true}
      {:error, reason} -> error(meta, reason)
    end
  end

  def put(meta, key, value, on_write, ttl, keep_ttl?, opts) do
    new = Entry.new(value, ttl, opts[:tag])

    change(meta, key, fn
      nil when on_write == :replace ->
        {false, :keep}

      nil ->
        {true, new}

      _old when on_write == :put_new ->
        {false, :keep}

      Entry.entry(exp: exp, tag: tag) ->
        new = if keep_ttl?, do: Entry.entry(new, exp: exp), else: new
        {true, Entry.entry(new, tag: Keyword.get(opts, :tag, tag))}
    end)
  end

  @impl true
  @spec put_all(meta, Enumerable.t(), :put | :put_new, timeout, keyword) :: result(boolean)
  def put_all(meta, pairs, on_write, ttl, opts) do
    blank = Entry.new(nil, ttl, opts[:tag])
    entries = Map.new(pairs, fn {key, value} -> {key, Entry.entry(blank, value: value)} end)

    cond do
      on_write == :put ->
        case Roost.put_many(meta.roost, entries, Entry.lifetime(blank)) do
          :ok -> {:ok, true}
          {:error, {reason, _keys}} -> error(meta, reason)
        end

      Enum.any?(entries, fn {key, _} -> Entry.live(Roost.peek(meta.roost, key)) end) ->
        {:ok, false}

      true ->
        put_each_new(meta, Map.to_list(entries), [])
    end
  end

  defp put_each_new(_meta, [], _written), do: {:ok, true}

  defp put_each_new(meta, [{key, entry} = pair | rest], written) do
    case change(meta, key, &if(&1, do: {false, :keep}, else: {true, entry})) do
      {:ok, true} ->
        put_each_new(meta, rest, [pair | written])

      refusal ->
        for {key, entry} <- written, do: Entry.delete_unchanged(meta.roost, key, entry)
        refusal
    end
  end

  @impl true
  @spec delete(meta, term, keyword) :: :ok
  def delete(meta, key, _opts), do: Roost.delete(meta.roost, key)

  @impl true
  @spec take(meta, term, keyword) :: result(term)
  def take(meta, key, _opts) do
    found = Roost.take(meta.roost, key)

    case Entry.live(found) do
      nil -> missing(meta, key, found)
      Entry.entry(value: value) -> {:ok, value}
    end
  end

  @impl true
  @spec update_counter(meta, term, integer, integer, timeout, keyword) :: result(integer)
  def update_counter(meta, key, amount, default, ttl, opts) do
    add = fn
      nil ->
        {default + amount, Entry.new(default + amount, ttl, opts[:tag])}

      Entry.entry(value: n) = old when is_integer(n) ->
        {n + amount, Entry.entry(old, value: n + amount)}

      _old ->
        {:not_an_integer, :keep}
    end

    with {:ok, :not_an_integer} <- change(meta, key, add), do: error(meta, :not_an_integer)
  end

  @impl true
  @spec has_key?(meta, term, keyword) :: {:ok, boolean}
  def has_key?(meta, key, _opts), do: {:ok, match?({:ok, _}, read(meta, key))}

  @impl true
  @spec ttl(meta, term, keyword) :: result(timeout)
  def ttl(meta, key, _opts) do
    with {:ok, entry} <- read(meta, key), do: {:ok, Entry.ttl(entry)}
  end

  @impl true
  @spec expire(meta, term, timeout, keyword) :: result(boolean)
  def expire(meta, key, ttl, _opts) do
    change(meta, key, fn
      nil -> {false, :keep}
      Entry.entry(value: value, tag: tag) -> {true, Entry.new(value, ttl, tag)}
    end)
  end

  @impl true
  @spec touch(meta, term, keyword) :: result(boolean)
  def touch(meta, key, _opts) do
    change(meta, key, fn
      nil -> {false, :keep}
      old -> {true, Entry.entry(old, touched: Nebulex.Time.now())}
    end)
  end

  @impl true
  @spec execute(meta, Nebulex.Adapter.Queryable.query_meta(), keyword) ::
          {:ok, list | non_neg_integer}
  def execute(meta, query, _opts), do: {:ok, Query.run(meta.roost, query)}

  @impl true
  @spec stream(meta, map, keyword) :: {:ok, Enumerable.t()}
  def stream(meta, query, _opts), do: {:ok, Query.stream(meta.roost, query)}

  @impl true
  @spec transaction(meta, (() -> value), keyword) :: result(value) when value: term
  def transaction(meta, fun, opts) do
    opts = Options.for_transaction(opts)

    if holds_lock?(meta) do
      {:ok, fun.()}
    else
      server = Server.under(meta.pid)

      case Server.lock(server, opts) do
        {:ok, lock} ->
          try do
            Process.put({__MODULE__, meta.pid}, self())
            {:ok, fun.()}
          after
            Process.delete({__MODULE__, meta.pid})
            Server.unlock(server, lock)
          end

        :busy ->
          error(meta, :transaction_aborted)
      end
    end
  end

  @impl true
  @spec in_transaction?(meta, keyword) :: {:ok, boolean}
  def in_transaction?(meta, _opts), do: {:ok, holds_lock?(meta)}

  # A reload of any Roost cache inherits its caller's dictionary, but not its lock.
  defp holds_lock?(meta), do: Process.get({__MODULE__, meta.pid}) == self()

  @impl true
  @spec info(meta, atom | [atom], keyword) :: {:ok, map}
  def info(meta, spec, _opts), do: {:ok, describe(meta, spec)}

  defp describe(meta, :all), do: describe(meta, [:server, :memory, :stats])
  defp describe(meta, specs) when is_list(specs), do: Map.new(specs, &{&1, describe(meta, &1)})
  defp describe(meta, :roost), do: Roost.stats(meta.roost)

  defp describe(meta, :memory) do
    %{bytes: used, max_bytes: bound} = Roost.stats(meta.roost)
    %{used: used, total: if(bound != :infinity, do: bound)}
  end

  # Nebulex counts what its commands see, and a removal under each name that fits it.
  defp describe(%{stats_counter: counter} = meta, :stats) when counter != nil do
    %{evictions: evicted, expirations: expired} = Roost.stats(meta.roost)
    unseen = %{expirations: expired, evictions: evicted + expired, deletions: evicted + expired}
    Map.merge(Info.info(meta, :stats), unseen, fn _stat, seen, more -> seen + more end)
  end

  defp describe(meta, spec), do: Info.info(meta, spec)

  defp read(meta, key) do
    found = Roost.lookup(meta.roost, key)

    case Entry.live(found) do
      nil ->
        with {:ok, expired} <- found, do: Entry.delete_unchanged(meta.roost, key, expired)
        missing(meta, key, found)

      entry ->
        {:ok, entry}
    end
  end

  # `decide` gets the live entry or `nil`, and gives a reply with the new entry or `:keep`.
  # It must depend on no more than that, as it is asked again for the reply of the run that won.
  defp change(meta, key, decide) do
    now = Nebulex.Time.now()

    write = fn found ->
      case decide.(Entry.live(found, now)) do
        {_reply, :keep} -> :keep
        {_reply, entry} -> {:put, entry, Entry.lifetime(entry)}
      end
    end

    case Roost.compute(meta.roost, key, write) do
      {:error, reason} -> error(meta, reason)
      found -> {:ok, found |> Entry.live(now) |> decide.() |> elem(0)}
    end
  end

  defp missing(meta, key, found) do
    reason = if found == :error, do: :not_found, else: :expired
    {:error, Nebulex.KeyError.exception(key: key, reason: reason, cache: meta.name || meta.cache)}
  end

  defp error(meta, reason),
    do: {:error, Nebulex.Error.exception(reason: reason, cache: meta.name || meta.cache)}
end
