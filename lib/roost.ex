defmodule Roost do
  @moduledoc """
  A bounded, shared in-memory cache.

      iex> {:ok, _} = Roost.start_cache(:users, max_bytes: 64 * 1024 * 1024, ttl: :timer.minutes(5))
      iex> Roost.fetch(:users, 7, fn id -> {:ok, %{id: id}} end)
      {:ok, %{id: 7}}
      iex> Roost.get(:users, 7)
      %{id: 7}
      iex> Roost.stop_cache(:users)
      :ok

  A cache is a name or a handle. Keys and values are any terms, and keys match as `===` does.
  Options are a keyword list or a map. Times are milliseconds, `:infinity` or a `Duration`.
  Any enumerable serves as a list of keys or pairs.

  Misuse raises an `ArgumentError` that says what was wrong. What can happen to a correct program
  is a return value. Erlang programs call `:roost`, which has the same functions.

  ## A cache module

  `use Roost` gives a module each of these calls without the first argument, and makes it a child
  for your supervision tree. The module's name is the cache's name.

      iex> defmodule Elixir.MyApp.Cache do
      ...>   use Roost, otp_app: :my_app, max_bytes: 64 * 1024 * 1024
      ...> end
      iex> {:ok, _} = Supervisor.start_link([MyApp.Cache], strategy: :one_for_one)
      iex> apply(MyApp.Cache, :get_or_store, [:answer, fn -> 42 end])
      42

  Its options are merged at start: those of `use`, then those under the module's name in the
  environment of `:otp_app`, then the child's. `:otp_app` defaults to the application that Mix is
  compiling. For `sandbox: true`, see `Roost.Sandbox`.
  """

  @calls Roost.Calls.read(__ENV__.file)

  @doc false
  @spec __using__(Macro.t()) :: Macro.t()
  defmacro __using__(options), do: Roost.CacheModule.define(options, @calls)

  @type cache :: :roost.cache()
  @type handle :: :roost.handle()
  @type key :: :roost.key()
  @type value :: :roost.value()
  @type write_options :: :roost.write_options()

  @doc """
  Starts a named cache. No process owns it: it lasts until `stop_cache/1`.

  ## Options

    * `:max_entries` - a hard bound. Defaults to `:infinity`.
    * `:max_bytes` - a hard bound on what the entries take, bookkeeping included. Defaults to
      256 MiB, or to `:infinity` when `:max_entries` is a number.
    * `:ttl` - the lifetime from the last write. Defaults to `:infinity`.
    * `:idle_ttl` - the lifetime from the last read or write. Defaults to `:infinity`.
    * `:ttl_jitter` - a share from 0 to 1. Each lifetime is shortened by a random part of it, up
      to that share, so that entries written together do not expire together. Defaults to 0.
    * `:refresh_after` - the default of that option for `fetch/4` and `fetch_many/4`.
    * `:inherit` - what a reload or a detached load gets of its caller's process dictionary, where
      a tenant may be: `:all` (the default), or a list of keys. It never gets a checked-out
      database connection.
    * `:policy` - `:adaptive` (the default), `:lru`, `:lfu` or `{:two_tier, frequent, recent}`.
    * `:admit` - `:always` (the default), or `:second_miss` for `fetch/4` to store a value only
      if its key was asked for before.
    * `:favor` - what `:adaptive` maximises: `:hits` (the default), `:bytes` or `:load_time`.
    * `:history` - how many absent keys to remember. Defaults to four for each entry.
    * `:notify` - a pid or registered name that gets `{:roost, cache, [{cause, key, value}]}`,
      where `cause` is `:evicted`, `:expired`, `:deleted` or `:replaced`.
    * `:zero_copy` - with `true`, values that are read often and are costly to copy come back
      without a copy, from persistent terms. No result changes. Defaults to `false`.
    * `:enabled` - with `false`, nothing is stored or shared: reads miss, writes succeed, and
      every fetch loads. With `:cluster`, it sends its removals to the members.
    * `:max_stale` - in a cluster, when invalidations may have been lost, the entries expire at
      random times within this long. Defaults to 0, which empties the cache at once.
    * `:version` - any term. What was loaded is served only by a cache of the same version, after a
      restart or on another node. Defaults to a digest of the code of all loaded applications.
    * `:handoff` - under `:invalidate`, whether a node that joins copies entries from another.
      Defaults to `true`. Under `:partition`, entries always move, and `false` is refused.
    * `:role` - `:member` (the default), or `:client` for a task or a console, which holds nothing
      and may end in any way. A hidden node is always a client.
    * `:cluster` - `:none` (the default); `:invalidate`, for a write on one node to remove the key
      on the others; or `:partition`, for each key to live on one node. Only a partitioned cache
      or a client gives `{:error, :unavailable}`, for a write that reached no owner or member.
      Under `:invalidate`, `incr`, `put_new` and `take` raise.
  """
  @spec start_cache(atom, :roost.cache_options()) :: {:ok, handle} | {:error, :already_started}
  defdelegate start_cache(name, options \\ []), to: :roost

  @doc """
  Makes a cache without a name, which is freed with its last reference. It takes the options of
  `start_cache/2`, and is cheap enough for each async test to have its own.

      iex> cache = Roost.new(max_entries: 100)
      iex> Roost.size(cache)
      0
  """
  @spec new(:roost.cache_options()) :: handle
  defdelegate new(options \\ []), to: :roost

  @doc """
  Frees a cache's memory and its name. Later calls on it raise, and callers that are waiting for
  a load get `{:error, :stopped}`.
  """
  @spec stop_cache(cache) :: :ok
  defdelegate stop_cache(cache), to: :roost

  @doc """
  The handle of a named cache, or `nil`.

      iex> Roost.whereis(:no_such_cache)
      nil
  """
  @spec whereis(atom) :: handle | nil
  def whereis(name) do
    with :undefined <- :roost.whereis(name), do: nil
  end

  @doc """
  A child that a cache lives as long as. It takes the options of `start_cache/2`, and:

    * `:name` - the cache's name.
    * `:warm` - a list of `{module, function, args}`, each called at start with the cache before
      `args`. One may be paired with the options below. It usually calls `fill/3`.
    * `:persist` - a file that the cache is saved to when it is shut down, and restored from when
      it starts, as `restore/3` would do it. With `{path, every: time}` it is
      also saved that often, so a crash brings back what was deleted since. Not with `:cluster`.
    * `:sandbox` - see `Roost.Sandbox`.

  ## Options of a warmer

    * `:await` - with `true`, the start waits for the first run. Such warmers run in order, and
      the others start after them.
    * `:required` - as `:await`, and the start fails if that run does.
    * `:timeout` - kills a run that takes longer. Defaults to `:infinity`.
    * `:every` - runs it again this long after each run.
    * `:retry` - runs it again this long after a failed run.

  A run fails if it gives `{:error, reason}`, raises, exits or times out. That is logged, and
  counts in the stat `:warm_failures`.

  ## Examples

      iex> children = [{Roost, name: :pages}]
      iex> {:ok, supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Roost.put(:pages, "/", "home")
      :ok
      iex> Supervisor.stop(supervisor)
      iex> Roost.whereis(:pages)
      nil
  """
  @spec child_spec(keyword | map) :: Supervisor.child_spec()
  defdelegate child_spec(options), to: :roost

  @doc "Starts what `child_spec/1` describes, linked to the caller."
  @spec start_link(:roost.child_options()) :: GenServer.on_start()
  defdelegate start_link(options), to: :roost

  @doc """
  The names of the running caches, in order.

      iex> {:ok, _} = Roost.start_link(name: :prices)
      iex> :prices in Roost.caches()
      true
  """
  @spec caches() :: [atom]
  defdelegate caches(), to: :roost

  @doc """
  Changes `:max_entries` or `:max_bytes` of a running cache, and returns once they hold.

      iex> cache = Roost.new(max_entries: 100)
      iex> Roost.put_many(cache, a: 1, b: 2, c: 3)
      iex> Roost.resize(cache, max_entries: 2)
      iex> Roost.size(cache)
      2
  """
  @spec resize(cache, :roost.bound_options()) :: :ok
  defdelegate resize(cache, options), to: :roost

  @doc """
  The key's value, or `default`.

      iex> Roost.get(Roost.new(), :missing, 0)
      0
  """
  @spec get(cache, key, default) :: value | default when default: term
  def get(cache, key, default \\ nil), do: :roost.get(cache, key, default)

  @doc """
  As `get/3`, but tells a stored `nil` from a miss.

      iex> cache = Roost.new()
      iex> Roost.put(cache, :a, nil)
      iex> {Roost.lookup(cache, :a), Roost.lookup(cache, :b)}
      {{:ok, nil}, :error}
  """
  @spec lookup(cache, key) :: {:ok, value} | :error
  defdelegate lookup(cache, key), to: :roost

  @doc "As `lookup/2`, but counts as no use: not for the policy, `:idle_ttl` or the stats."
  @spec peek(cache, key) :: {:ok, value} | :error
  defdelegate peek(cache, key), to: :roost

  @doc """
  Stores a value. It is readable until it expires or a later write evicts it.

  A key may take 1 MiB, and a value 1 GiB or what `:max_bytes` allows. Anything larger gives
  `{:error, :too_large}`, evicts no other key, and removes the key's old value.

  ## Options

    * `:ttl` - in place of the cache's. An entry with 0 or less has already expired.
    * `:tags` - a list of terms, for `delete_tag/2`.

  Either may be `:keep`, for the deadline or the tags of the entry that is replaced. If there is
  none, the new one gets the cache's `:ttl`, and no tags.

  A bare integer or `:infinity` in place of the options is the `:ttl`.

      iex> cache = Roost.new()
      iex> Roost.put(cache, :token, "abc", ttl: 60_000, tags: [:auth])
      :ok
      iex> Roost.put(cache, :token, "def", ttl: :keep, tags: :keep)
      iex> Roost.delete_tag(cache, :auth)
      iex> Roost.get(cache, :token)
      nil
  """
  @spec put(cache, key, value, write_options) :: :ok | {:error, :too_large | :unavailable}
  defdelegate put(cache, key, value, options), to: :roost

  @doc "Stores a value with the cache's own `:ttl` and no tags. See `put/4`."
  @spec put(cache, key, value) :: :ok | {:error, :too_large | :unavailable}
  defdelegate put(cache, key, value), to: :roost

  @doc """
  As `put/4`, unless the key has a value.

      iex> cache = Roost.new()
      iex> {Roost.put_new(cache, :a, 1), Roost.put_new(cache, :a, 2)}
      {:ok, {:error, :exists}}
  """
  @spec put_new(cache, key, value, write_options) ::
          :ok | {:error, :exists | :too_large | :unavailable}
  defdelegate put_new(cache, key, value, options \\ []), to: :roost

  @doc "Removes a key, and keeps a load of it that is in flight from being stored."
  @spec delete(cache, key) :: :ok | {:error, :unavailable}
  defdelegate delete(cache, key), to: :roost

  @doc """
  Removes a key and gives its value. Of many takers, one gets it.

      iex> cache = Roost.new()
      iex> Roost.put(cache, :job, 1)
      iex> {Roost.take(cache, :job), Roost.take(cache, :job)}
      {{:ok, 1}, :error}
  """
  @spec take(cache, key) :: {:ok, value} | :error | {:error, :unavailable}
  defdelegate take(cache, key), to: :roost

  @doc """
  Atomically adds to a counter that starts from 0. A `:ttl` applies only when this creates the key.

      iex> cache = Roost.new()
      iex> {Roost.incr(cache, :visits), Roost.incr(cache, :visits, 10)}
      {{:ok, 1}, {:ok, 11}}
  """
  @spec incr(cache, key, integer, write_options) ::
          {:ok, integer} | {:error, :not_an_integer | :too_large | :unavailable}
  defdelegate incr(cache, key, by, options), to: :roost

  @doc """
  As `incr/4`, with either the amount or the options. The amount is 1 unless given.

      iex> Roost.incr(Roost.new(), :visits, ttl: 60_000)
      {:ok, 1}
  """
  @spec incr(cache, key, integer | keyword | map) ::
          {:ok, integer} | {:error, :not_an_integer | :too_large | :unavailable}
  def incr(cache, key, by_or_options \\ 1)

  def incr(cache, key, options) when is_list(options) or is_map(options),
    do: :roost.incr(cache, key, 1, options)

  def incr(cache, key, by), do: :roost.incr(cache, key, by, [])

  @doc """
  Atomically stores `fun` of the key's value, or of `default`. `fun` runs again if the key changes
  meanwhile, and callers that keep meeting take turns. The key keeps its deadline, and its tags
  unless others are given. Another update of the key from inside `fun` raises.

      iex> Roost.update(Roost.new(), :seen, [], &[:a | &1])
      {:ok, [:a]}
  """
  @spec update(cache, key, value, (value -> value), write_options) ::
          {:ok, value} | {:error, :too_large | :unavailable}
  defdelegate update(cache, key, default, fun, options \\ []), to: :roost

  @doc """
  Atomically puts, deletes or keeps a key. `fun` gets what `lookup/2` would give, and returns
  `{:put, value}`, `{:put, value, write_options}`, `:delete` or `:keep`. A put starts a new
  lifetime, unless it has `ttl: :keep`. It keeps the entry's tags, unless it gives others.

  `fun` may run again, as in `update/5`. The result is what it got on its last run.

      iex> cache = Roost.new()
      iex> Roost.put(cache, :lock, :mine)
      iex> Roost.compute(cache, :lock, fn
      ...>   {:ok, :mine} -> :delete
      ...>   _ -> :keep
      ...> end)
      {:ok, :mine}
      iex> Roost.lookup(cache, :lock)
      :error
  """
  @spec compute(cache, key, :roost.computation()) ::
          {:ok, value} | :error | {:error, :too_large | :unavailable}
  defdelegate compute(cache, key, fun), to: :roost

  @doc """
  How long the key has left if nothing touches it.

      iex> cache = Roost.new()
      iex> Roost.put(cache, :a, 1)
      iex> Roost.ttl(cache, :a)
      {:ok, :infinity}
  """
  @spec ttl(cache, key) :: {:ok, timeout} | :error
  defdelegate ttl(cache, key), to: :roost

  @doc "Gives a key a new lifetime from now. It never revives an expired key."
  @spec expire(cache, key, :roost.lifetime()) :: :ok | :error | {:error, :unavailable}
  defdelegate expire(cache, key, ttl), to: :roost

  @doc """
  The keys that are found, with their values.

      iex> cache = Roost.new()
      iex> Roost.put_many(cache, a: 1, b: 2)
      iex> Roost.get_many(cache, [:a, :c])
      %{a: 1}
  """
  @spec get_many(cache, Enumerable.t()) :: %{key => value}
  def get_many(cache, keys), do: :roost.get_many(cache, to_list(keys))

  @doc "Stores each pair in turn, as `put/4` does. Those too large don't keep the others out."
  @spec put_many(cache, Enumerable.t() | map, write_options) ::
          :ok | {:error, {:too_large, [key]} | :unavailable}
  def put_many(cache, pairs, options \\ []), do: :roost.put_many(cache, to_list(pairs), options)

  @doc "Removes each key in turn."
  @spec delete_many(cache, Enumerable.t()) :: :ok | {:error, :unavailable}
  def delete_many(cache, keys), do: :roost.delete_many(cache, to_list(keys))

  @doc """
  Removes the keys for which `fun` is truthy, and keeps their loads in flight from being stored.
  Gives the count of entries. It looks at every key, so prefer `delete_tag/2` in a large cache.
  A `fill/3` that is running is cut short.

      iex> cache = Roost.new()
      iex> Roost.put_many(cache, [{{:user, 1}, "Ann"}, {{:page, 1}, "Home"}])
      iex> Roost.delete_where(cache, &match?({:user, _}, &1))
      1
      iex> Roost.keys(cache)
      [page: 1]
  """
  @spec delete_where(cache, (key -> as_boolean(term))) :: non_neg_integer | {:error, :unavailable}
  defdelegate delete_where(cache, fun), to: :roost

  @doc "The keys on this node, in no set order. No value is rebuilt."
  @spec keys(cache) :: [key]
  defdelegate keys(cache), to: :roost

  @doc """
  Removes the entries that carry a tag, at a cost in proportion to their number, and keeps loads
  in flight from storing a value with it.

      iex> cache = Roost.new()
      iex> Roost.put(cache, {:orders, 7}, [], tags: [{:user, 7}])
      iex> Roost.delete_tag(cache, {:user, 7})
      iex> Roost.size(cache)
      0
  """
  @spec delete_tag(cache, term) :: :ok | {:error, :unavailable}
  defdelegate delete_tag(cache, tag), to: :roost

  @doc "Removes every entry, and keeps the loads in flight from being stored."
  @spec clear(cache) :: :ok | {:error, :unavailable}
  defdelegate clear(cache), to: :roost

  @doc "Removes the expired entries now, and gives their count. They also leave by themselves."
  @spec purge(cache) :: non_neg_integer
  defdelegate purge(cache), to: :roost

  @doc """
  Folds over every entry that is there throughout, once, in no set order. Counts as no use.

      iex> cache = Roost.new()
      iex> Roost.put_many(cache, a: 1, b: 2)
      iex> Roost.fold(cache, fn {_key, value}, sum -> sum + value end, 0)
      3
  """
  @spec fold(cache, ({key, value}, acc -> acc), acc) :: acc when acc: term
  defdelegate fold(cache, fun, acc), to: :roost

  @doc """
  The entries of `fold/3` as a lazy stream.

      iex> cache = Roost.new()
      iex> Roost.put_many(cache, a: 1, b: 2)
      iex> cache |> Roost.stream() |> Enum.sort()
      [a: 1, b: 2]
  """
  @spec stream(cache) :: Enumerable.t()
  def stream(cache) do
    cache = :roost_sandbox.resolve(cache)

    cache
    |> :roost_walk.start(:pairs)
    |> Stream.unfold(fn cursor -> with :done <- :roost_walk.next(cursor), do: nil end)
    |> Stream.concat()
    |> Stream.flat_map(:roost_dispatch.reader(cache))
  end

  @doc """
  The key's value, loaded if it is missing.

  The loader is a function of no argument, a function of the key, or `{module, function, args}`.
  It runs in the calling process, once however many callers ask, and they all get the same:

    * `{:ok, value}` or `{:ok, value, write_options}` gives `{:ok, value}`, and stores it;
    * `{:ignore, value}` gives `{:ok, value}`;
    * `{:error, reason}` gives that;
    * a raise or an exit reaches each of them with the loader's stacktrace.

  If the loader throws, or its process is killed, one waiter runs its own loader. A write or delete
  of the key during its load wins. A fetch that would wait for itself gives `{:error, :cycle}`.
  While the caller has an Ecto connection checked out, its load is neither stored nor shared.

  ## Options

    * `:ttl`, `:tags` - as in `put/4`.
    * `:timeout` - how long to wait for another's load before giving `{:error, :timeout}`, and how
      long the caller's own load holds the key. Defaults to 15,000.
    * `:refresh_after` - a hit older than this returns at once, and starts a reload in the
      background. A float from 0.0 to 1.0 is that share of the entry's own lifetime. Defaults to
      the cache's. The reload keeps the entry's tags, and has the caller's process dictionary.
    * `:refresh` - `:background` (the default), or `:wait` for the caller to run the reload itself
      and get the new value, or the old one if the loader fails. Others get the old one meanwhile.
    * `:detach` - with `true`, the loader runs in a supervised process. Its value is then stored
      even if every caller has died or timed out.

  ## Examples

      iex> cache = Roost.new()
      iex> Roost.fetch(cache, :rate, fn -> {:error, :down} end, ttl: 60_000)
      {:error, :down}
      iex> Roost.fetch(cache, :rate, fn -> {:ok, 1.08} end, ttl: 60_000)
      {:ok, 1.08}
  """
  @spec fetch(cache, key, :roost.loader(), :roost.fetch_options()) ::
          {:ok, value} | {:error, term}
  defdelegate fetch(cache, key, loader, options), to: :roost

  @doc "The key's value, loaded if it is missing. See `fetch/4`."
  @spec fetch(cache, key, :roost.loader()) :: {:ok, value} | {:error, term}
  defdelegate fetch(cache, key, loader), to: :roost

  @doc """
  As `fetch/4`, with one call of the loader for the missing keys that nobody is loading.
  A key that the loader leaves out is left out of the result.

      iex> cache = Roost.new()
      iex> Roost.put(cache, 1, :cached)
      iex> Roost.fetch_many(cache, [1, 2], fn [2] -> {:ok, %{2 => :loaded}} end)
      {:ok, %{1 => :cached, 2 => :loaded}}
  """
  @spec fetch_many(cache, Enumerable.t(), :roost.batch_loader(), :roost.fetch_options()) ::
          {:ok, %{key => value}} | {:error, term}
  def fetch_many(cache, keys, loader, options \\ []),
    do: :roost.fetch_many(cache, to_list(keys), loader, options)

  @doc """
  As `fetch/4`, but gives the bare value, or raises `Roost.Error` with the reason.

      iex> Roost.fetch!(Roost.new(), :rate, fn -> {:ok, 1.08} end)
      1.08
  """
  @spec fetch!(cache, key, :roost.loader(), :roost.fetch_options()) :: value
  def fetch!(cache, key, loader, options \\ []),
    do: unwrap(:roost.fetch(cache, key, loader, options))

  @doc """
  As `fetch!/4`, for a function that returns the bare value. `nil` is stored only for as long as
  the option `:nil_ttl` says, and by default not at all. `:error`, or a tuple that starts with it,
  is returned and not stored, and counts as a failed load.

      iex> cache = Roost.new()
      iex> Roost.get_or_store(cache, {:user, 7}, fn -> nil end)
      nil
      iex> Roost.get_or_store(cache, {:user, 7}, fn -> "Ann" end)
      "Ann"
  """
  @spec get_or_store(cache, key, (() -> value), :roost.get_or_store_options()) :: value
  def get_or_store(cache, key, fun, options \\ []),
    do: unwrap(:roost_or_store.fetch(cache, key, fun, options, nil))

  @doc """
  Stores the pairs that `fun` reads from the source, and gives their count. A key that was written
  or deleted after `fun` began is left out, so no old row comes back.

  It takes the options of `put/4`. With `replace: tag` the pairs get that tag, and the other entries
  that have it are removed.

  After `clear/1`, `delete_where/2` or about a million changes, it stops and gives
  `{:error, :interrupted}`. It invalidates nothing on other nodes, and raises under
  `cluster: :partition`.

      iex> cache = Roost.new()
      iex> Roost.fill(cache, fn -> {:ok, [gb: "Pound", de: "Mark"]} end, replace: :currencies)
      {:ok, 2}
      iex> Roost.fill(cache, fn -> {:ok, [gb: "Pound"]} end, replace: :currencies)
      {:ok, 1}
      iex> Roost.keys(cache)
      [:gb]
  """
  @spec fill(cache, (() -> {:ok, Enumerable.t()} | {:error, term}), :roost.fill_options()) ::
          {:ok, non_neg_integer} | {:error, term}
  def fill(cache, fun, options \\ [])

  def fill(cache, fun, options) when is_function(fun, 0) do
    read = fn -> with {:ok, pairs} <- fun.(), do: {:ok, to_list(pairs)} end
    :roost.fill(cache, read, options)
  end

  def fill(cache, other, options), do: :roost.fill(cache, other, options)

  @doc """
  Runs the cache's warmers now, one after another. Gives the first error, if any has one. A warmer
  that is running is waited for, and then run again. See `child_spec/1`.

      iex> {:ok, _} = Roost.start_link(name: :flags, warm: [{Roost, :put, [:beta, true]}])
      iex> Roost.warm(:flags)
      :ok
      iex> Roost.get(:flags, :beta)
      true
  """
  @spec warm(cache) :: :ok | {:error, term}
  defdelegate warm(cache), to: :roost

  @doc """
  Runs `fun` in the caller, while no other process runs one for the key. The callers on a node are
  served in order, and a holder may take its lock again. It touches no entry.

  After waiting for the option `:timeout`, 15 seconds by default, it gives `{:error, :timeout}`.
  Only the end of `fun` or of its process frees the lock.

  In a cluster, the lock holds across the connected members. A frozen member makes the call time
  out, and each side of a split has its own lock.

      iex> Roost.with_lock(Roost.new(), {:invoice, 7}, fn -> :sent end)
      {:ok, :sent}
  """
  @spec with_lock(cache, key, (() -> result), :roost.lock_options()) ::
          {:ok, result} | {:error, :timeout}
        when result: term
  def with_lock(cache, key, fun, options \\ []), do: :roost.with_lock(cache, key, fun, options)

  @doc """
  Wraps a database transaction, and gives the result of `fun`.

  While `fun` runs, this process's fetches call their loader and neither read, store nor share, so
  nothing uncommitted is cached. Its removals take effect at once, and again when the outermost
  `fun` ends, however it ends, so no old row outlasts the commit.

  Other processes see its `put/4` and `put_many/3` only after that, and never if `fun` raises,
  throws, exits or gives a tuple that starts with `:error`.

      iex> cache = Roost.new()
      iex> Roost.defer(fn -> Roost.get_or_store(cache, :plan, fn -> :uncommitted end) end)
      :uncommitted
      iex> Roost.get(cache, :plan)
      nil
  """
  @spec defer((() -> result)) :: result when result: term
  defdelegate defer(fun), to: :roost

  @doc """
  As `put/4`, but gives the entries that were evicted to make room.

      iex> cache = Roost.new(max_entries: 1, policy: :lru)
      iex> {Roost.push(cache, :a, 1), Roost.push(cache, :b, 2)}
      {{:ok, []}, {:ok, [a: 1]}}
  """
  @spec push(cache, key, value, write_options) ::
          {:ok, [{key, value}]} | {:error, :too_large | :unavailable}
  defdelegate push(cache, key, value, options \\ []), to: :roost

  @doc """
  Removes what would be evicted next.

      iex> cache = Roost.new(policy: :lru)
      iex> Roost.put_many(cache, a: 1, b: 2)
      iex> Roost.pop(cache)
      {:ok, {:a, 1}}
  """
  @spec pop(cache) :: {:ok, {key, value}} | :error
  defdelegate pop(cache), to: :roost

  @doc """
  The most valued keys, best first. It looks at every entry.

      iex> cache = Roost.new(policy: :lfu)
      iex> Roost.put_many(cache, a: 1, b: 2)
      iex> Roost.get(cache, :b)
      iex> Roost.top(cache, 1)
      [%{key: :b, score: 2}]
  """
  @spec top(cache, non_neg_integer) :: [:roost.ranked()]
  defdelegate top(cache, count), to: :roost

  @doc "The number of entries, with those that have expired but not yet left."
  @spec size(cache) :: non_neg_integer
  defdelegate size(cache), to: :roost

  @doc """
  The cache's size, bounds and counters: `:entries`, `:bytes`, `:max_entries`, `:max_bytes`,
  `:hits`, `:misses`, `:hit_ratio`, `:recent_hit_ratio`, `:evictions`, `:expirations`, `:loads`,
  `:load_failures`, `:shared_loads`, `:load_time_us`, `:remembered`, `:dropped_notices`,
  `:warm_failures` and more, and `:tiers` where it has two.

      iex> cache = Roost.new()
      iex> Roost.get(cache, :a)
      iex> Map.take(Roost.stats(cache), [:hits, :misses])
      %{hits: 0, misses: 1}
  """
  @spec stats(cache) :: :roost.stats()
  defdelegate stats(cache), to: :roost

  @doc """
  The hit ratio, from 0 to 1, to expect at 0.5, 1, 2 and 4 times the present size, for the traffic
  of about the last minute. It needs the `:adaptive` policy, and a cache that has been evicting
  for a while.

      iex> Roost.forecast(Roost.new())
      {:error, :not_enough_data}
  """
  @spec forecast(cache) :: {:ok, [{float, float}]} | {:error, :not_enough_data | :unsupported}
  defdelegate forecast(cache), to: :roost

  @doc """
  Writes the entries to a snapshot with their deadlines, tags and use counts, and gives their count.
  The file is replaced only once the snapshot is whole.
  """
  @spec save(cache, Path.t()) :: {:ok, non_neg_integer} | {:error, :roost.snapshot_error()}
  defdelegate save(cache, path), to: :roost

  @doc """
  Adds a snapshot's entries to the cache, and gives their count. Time on disk counts against their
  lifetimes. A damaged file is refused before anything changes.

  It leaves out the entries that no longer mean the same: those that another `:version` loaded, and
  those that hold a changed struct, or a function or a pid that is of no use here. With `all: true`
  it keeps them.

  A snapshot is trusted input: it can create atoms and hold functions.
  """
  @spec restore(cache, Path.t(), :roost.restore_options()) ::
          {:ok, non_neg_integer} | {:error, :roost.snapshot_error() | :interrupted | :unavailable}
  defdelegate restore(cache, path, options \\ []), to: :roost

  @doc """
  The nodes that share the cache, with this one, in order.

      iex> Roost.nodes(Roost.new()) == [node()]
      true
  """
  @spec nodes(cache) :: [node, ...]
  defdelegate nodes(cache), to: :roost

  @doc """
  Returns `:ok` once the connected nodes have applied this node's earlier invalidations.

  An error names the nodes that did not confirm within the application's `:cluster_timeout`, or
  that run the cache in another mode or protocol.

      iex> {:ok, _} = Roost.start_cache(:prices, cluster: :invalidate)
      iex> Roost.delete(:prices, "tea")
      iex> Roost.sync(:prices)
      :ok
      iex> Roost.stop_cache(:prices)
      :ok
  """
  @spec sync(cache) :: :ok | {:error, {:unconfirmed | :incompatible, [node, ...]}}
  defdelegate sync(cache), to: :roost

  defp unwrap({:ok, value}), do: value
  defp unwrap({:error, reason}), do: raise(Roost.Error, reason: reason)

  # Anything else is left for the Erlang side to explain.
  defp to_list(list) when is_list(list), do: list
  defp to_list(fun) when is_function(fun) and not is_function(fun, 2), do: fun
  defp to_list(other), do: if(Enumerable.impl_for(other), do: Enum.to_list(other), else: other)
end
