defmodule Roost.OptionsTest do
  use Roost.Case, async: true

  @cache_options "max_entries, max_bytes, ttl, idle_ttl, policy, admit, favor, history, " <>
                   "notify, cluster, refresh_after, ttl_jitter, zero_copy, max_stale, enabled, " <>
                   "inherit, version, handoff, role"

  test "options are a keyword list or a map, and the first of two wins" do
    for options <- [[max_entries: 3], %{max_entries: 3}, [max_entries: 3, max_entries: 4]] do
      assert Roost.stats(Roost.new(options)).max_entries == 3
    end
  end

  test "every default can be spelt out" do
    defaults = [
      max_entries: :infinity,
      ttl: :infinity,
      idle_ttl: :infinity,
      policy: :adaptive,
      admit: :always,
      favor: :hits,
      notify: nil,
      cluster: :none
    ]

    assert Roost.stats(Roost.new(defaults)) == Roost.stats(Roost.new())
  end

  test "an unknown option is named beside the valid ones" do
    cache = Roost.new()

    for {call, valid} <- [
          {&Roost.new/1, @cache_options},
          {&Roost.start_cache(:never_started, &1), @cache_options},
          {&Roost.child_spec/1, "name, #{@cache_options}, warm, sandbox, persist"},
          {&Roost.resize(cache, &1), "max_entries, max_bytes"},
          {&Roost.put(cache, :a, 1, &1), "ttl, tags"},
          {&Roost.put_new(cache, :a, 1, &1), "ttl, tags"},
          {&Roost.put_many(cache, [], &1), "ttl, tags"},
          {&Roost.push(cache, :a, 1, &1), "ttl, tags"},
          {&Roost.incr(cache, :a, 1, &1), "ttl, tags"},
          {&Roost.update(cache, :a, 1, fn n -> n end, &1), "ttl, tags"},
          {&Roost.fetch(cache, :a, forbidden_loader(), &1),
           "ttl, tags, timeout, refresh_after, detach, refresh"},
          {&Roost.fetch_many(cache, [], forbidden_loader(), &1),
           "ttl, tags, timeout, refresh_after, detach, refresh"}
        ] do
      assert_misuse("unknown option :tll; valid options are: #{valid}", fn -> call.(tll: 5) end)
    end

    assert {Roost.size(cache), Roost.whereis(:never_started)} == {0, nil}
  end

  test "an ill-typed option says what was expected and what came" do
    for {name, value, expected} <- [
          {:max_entries, 0, "a positive integer or :infinity, got: 0"},
          {:max_bytes, 1.5, "a positive integer or :infinity, got: 1.5"},
          {:ttl, "5s",
           "an integer of milliseconds or :infinity, got: a binary; text, such as " <>
             "an environment variable's, must be converted first"},
          {:idle_ttl, -1, "a positive integer of milliseconds or :infinity, got: -1"},
          {:policy, {:two_tier, 0, 1},
           ":adaptive, :lru, :lfu or {:two_tier, frequent, recent} with two positive sizes, " <>
             "got: {:two_tier, 0, 1}"},
          {:admit, true, ":always or :second_miss, got: true"},
          {:favor, :größe, ":hits, :bytes or :load_time, got: :größe"},
          {:history, -1, "a number of keys from 0 to 4294967296, got: -1"},
          {:notify, {:global, :a}, "a pid on this node or a registered name, got: {:global, :a}"},
          {:ttl_jitter, 2, "a number from 0 to 1, got: 2"}
        ] do
      assert_misuse("expected option #{name} to be #{expected}", fn ->
        Roost.new([{name, value}])
      end)
    end

    for {name, value, expected} <- [
          {:tags, :a, "a list of at most 1024 terms, got: an atom"},
          {:timeout, -1, "a non-negative integer of milliseconds or :infinity, got: -1"},
          {:detach, 1, "true or false, got: 1"},
          {:refresh_after, 1.5,
           "a non-negative integer of milliseconds, a float from 0.0 to 1.0 or :infinity, got: 1.5"}
        ] do
      assert_misuse("expected option #{name} to be #{expected}", fn ->
        Roost.fetch(Roost.new(), :a, forbidden_loader(), [{name, value}])
      end)
    end
  end

  test "options that contradict each other are both named" do
    for {options, explanation} <- [
          {[policy: {:two_tier, 5, 3}, max_entries: 9],
           "max_entries 9 contradicts policy {:two_tier, 5, 3}, which holds 8 entries"},
          {[policy: :lru, favor: :bytes],
           "favor :bytes contradicts policy :lru: only the adaptive policy can favor anything"},
          {[policy: :lfu, history: 10],
           "history contradicts policy :lfu: " <>
             "only the adaptive policy and admit :second_miss use one"},
          {[admit: :second_miss, history: 0],
           "admit :second_miss contradicts history 0: no key would ever be seen again"},
          {[history: 1_000, max_bytes: 1_000],
           "history 1000 contradicts max_bytes 1000: " <>
             "at 4 bytes a key it would take over half of them"}
        ] do
      assert_misuse(explanation, fn -> Roost.new(options) end)
    end

    assert_misuse(
      "max_entries 2 contradicts policy {:two_tier, 2, 2}, which holds 4 entries",
      fn ->
        Roost.resize(Roost.new(policy: {:two_tier, 2, 2}), max_entries: 2)
      end
    )
  end

  test "an ill-typed argument says what was expected and what came" do
    cache = Roost.new()

    for {call, args, explanation} <- [
          {:start_cache, [1],
           "the name to be an atom other than nil, :undefined, true and false, got: 1"},
          {:whereis, [1], "the name to be an atom, got: 1"},
          {:put, [cache, :a, 1, 1.5],
           "the options to be a map or a list of pairs with keys from: ttl, tags, got: a float"},
          {:expire, [cache, :a, nil],
           "the ttl to be an integer of milliseconds or :infinity, got: nil"},
          {:incr, [cache, :a, 1.0], "the increment to be an integer, got: a float"},
          {:update, [cache, :a, 0, :f], "the function to be a fun of one argument, got: an atom"},
          {:fold, [cache, 0, 0],
           "the function to be a fun of {key, value} and acc, got: an integer"},
          {:get_many, [cache, :a], "the keys to be a proper list, got: an atom"},
          {:put_many, [cache, [{1, 2}, "secret"]],
           "element 2 of the pairs to be {key, value}, got: a binary"},
          {:top, [cache, -1], "the count to be a non-negative integer, got: -1"},
          {:save, [cache, 1], "the path to be a string or a binary, got: an integer"},
          {:fetch, [cache, :a, {:m, :f}],
           "the loader to be a fun of no argument, a fun of the key, " <>
             "or {module, function, args}, got: a tuple of 2 elements"},
          {:fetch_many, [cache, [], 1],
           "the loader to be a fun of the list of missing keys, got: an integer"}
        ] do
      assert_misuse("expected " <> explanation, fn -> apply(Roost, call, args) end)
    end

    assert_misuse("a supervised cache needs the option name", fn -> Roost.child_spec([]) end)
  end

  test "every call explains a cache that is unknown, stopped or no cache" do
    stopped = tap(Roost.new(), &Roost.stop_cache/1)
    path = Path.join(temporary_folder(), "snapshot")

    calls =
      Enum.map(~w(stop_cache clear purge pop size stats forecast stream)a, &{&1, []}) ++
        Enum.map(~w(get lookup peek ttl delete take delete_tag incr top)a, &{&1, [1]}) ++
        Enum.map(~w(get_many put_many delete_many resize)a, &{&1, [[]]}) ++
        Enum.map(~w(put put_new push expire)a, &{&1, [1, 1]}) ++
        Enum.map(~w(fetch fetch_many)a, &{&1, [[], forbidden_loader()]}) ++
        [
          update: [1, 1, & &1],
          compute: [1, & &1],
          fold: [&max/2, 0],
          save: [path],
          restore: [path]
        ]

    for {cache, explanation} <- [
          {:nowhere,
           "no cache is named :nowhere; start it with start_cache or in a supervision tree"},
          {stopped, "the cache was stopped"},
          {42,
           "expected the cache to be a name or a handle from new or start_cache on this node, " <>
             "got: an integer"}
        ],
        {call, args} <- calls do
      assert_misuse(explanation, fn -> apply(Roost, call, [cache | args]) end)
    end
  end

  test "a huge wrong value is shown in brief" do
    error = assert_raise ArgumentError, fn -> Roost.new(ttl: Enum.to_list(1..100_000)) end
    assert byte_size(Exception.message(error)) < 500
  end

  test "an invalid setting keeps the application from starting, and is named" do
    in_new_vm([start: false, flags: ~w(-roost max_reloads 0)], fn ->
      assert {:error, {:roost, {{:invalid_setting, :max_reloads, 0, _}, _}}} =
               Application.ensure_all_started(:roost)
    end)
  end

  test "text in place of a number or a boolean gets a hint, and is not shown" do
    for options <- [[max_bytes: "64MB"], [enabled: "false"], [ttl: ~c"5000"]] do
      error = assert_raise ArgumentError, fn -> Roost.new(options) end
      assert Exception.message(error) =~ "such as an environment variable's, must be converted"
    end
  end

  test "a mistake that a supervisor of Elixir meets is told in Elixir" do
    Process.flag(:trap_exit, true)
    child = %{id: :cache, start: {Roost, :start_link, [[name: :told, max_bytes: :many]]}}
    {:error, reason} = Supervisor.start_link([child], strategy: :one_for_one)
    assert Exception.format_exit(reason) =~ "a positive integer or :infinity, got: :many"
  end

  test "a bare atom in a proplist means true" do
    assert Roost.stats(Roost.new([:zero_copy, max_entries: 3])).max_entries == 3
    assert Roost.fetch(Roost.new(), :key, fn -> {:ok, self()} end, [:detach]) != {:ok, self()}
  end
end
