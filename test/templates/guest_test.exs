defmodule Roost.TemplatesGuestTest do
  # Templates last as long as their VM, so each test has its own.
  use Roost.Case, async: true

  @atoms_of_loaded_code 250

  defp row(id),
    do: %{
      id: id,
      title: "row #{id}",
      kind: "a row of a table",
      state: "published",
      meta: {:a, []}
    }

  defp store(cache, keys, make \\ &row/1, options \\ []) do
    Enum.each(keys, &(:ok = Roost.put(cache, &1, make.(&1), options)))
    cache
  end

  defp learnt(cache), do: tap(cache, &:roost_learner.visit/1)

  defp templated(cache), do: Roost.stats(cache).templated

  defp builders, do: Enum.filter(:erlang.loaded(), &match?("roost_builder_" <> _, "#{&1}"))

  defp assert_rows(cache, keys),
    do: for(key <- keys, do: assert(Roost.get(cache, key) === row(key)))

  # Without a compiler no template has a builder, so all of them are listed.
  defp drop_compiler do
    :code.del_path(:compiler)
    :code.delete(:compile)
    refute :roost_builder.can_compile()
  end

  defp learn_shape(shape, count) do
    make = &%{:__struct__ => :"shape #{rem(shape, 100)}", "field #{shape}" => &1, a: 0, b: "text"}
    Roost.new() |> store(1..count, make) |> learnt()
  end

  defp without_learner(fun) do
    :sys.suspend(:roost_learner)
    result = fun.()
    :sys.resume(:roost_learner)
    result
  end

  test "values get a template and a builder with no call for it" do
    in_new_vm(fn ->
      cache = store(Roost.new(), 1..500)
      eventually(fn -> templated(cache) == 500 and builders() != [] end, 5_000)
      assert_rows(cache, 1..500)
    end)
  end

  test "values that all differ in shape cost no template, module or atom" do
    in_new_vm(fn ->
      learn_shape(0, 64)
      {modules, atoms} = {builders(), :erlang.system_info(:atom_count)}
      cache = Roost.new() |> store(1..5_000, &Map.put(row(&1), "key #{&1}", 1)) |> learnt()
      assert :erlang.system_info(:atom_count) < atoms + @atoms_of_loaded_code
      assert {templated(cache), builders()} == {0, modules}
    end)
  end

  test "endless rare shapes stop getting templates, and leave room for a common one" do
    in_new_vm(fn ->
      Enum.each(1..150, &learn_shape(&1, 48))
      {modules, atoms} = {builders(), :erlang.system_info(:atom_count)}
      Enum.each(151..600, &learn_shape(&1, 48))
      assert :erlang.system_info(:atom_count) < atoms + @atoms_of_loaded_code
      assert builders() == modules and length(modules) in 1..64
      assert Roost.new() |> store(1..500) |> learnt() |> templated() == 500
    end)
  end

  test "there are at most 512 templates, and then values are stored whole" do
    in_new_vm(fn ->
      drop_compiler()
      add = &:roost_nif.add_template({&1, 0}, {:const, row(1)}, [row(1)])
      assert Enum.count(1..600, add) == 512
      cache = Roost.new() |> store(1..10_000) |> learnt()
      assert templated(cache) == 0
      assert_rows(cache, 1..100)
    end)
  end

  test "a token that one key has, however often, is in no template" do
    in_new_vm(fn ->
      drop_compiler()
      token = "secret token"
      cache = Roost.new() |> store(1..100, &%{row(&1) | meta: []}) |> learnt()

      for round <- 1..1_000 do
        Roost.put(cache, :alone, %{row(1) | state: token})
        Roost.put(cache, :listed, %{row(1) | meta: List.duplicate(%{token => token}, 50)})
        Roost.put(cache, :list, List.duplicate({:ok, token}, 50))
        if rem(round, 100) == 0, do: learnt(cache)
      end

      cache |> store(101..200, &%{row(&1) | state: &1, meta: [%{id: &1}]}) |> learnt()
      assert [_, _ | _] = templates = :roost_nif.unbuilt_templates()
      assert :erlang.term_to_binary(templates) =~ "published"
      refute :erlang.term_to_binary(templates) =~ token
    end)
  end

  test "templates: false learns nothing and loads no code, and a bad setting is refused" do
    in_new_vm([start: false], fn ->
      Application.load(:roost)
      Application.put_env(:roost, :templates, :sometimes)
      assert {:error, reason} = Application.ensure_all_started(:roost)
      assert inspect(reason) =~ ~s(:templates, :sometimes, "expected true or false")

      Application.put_env(:roost, :templates, false)
      {:ok, _} = Application.ensure_all_started(:roost)
      cache = Roost.new() |> store(1..500) |> learnt()
      assert {templated(cache), builders(), :roost_nif.unbuilt_templates()} == {0, [], []}
      refute :erlang.module_loaded(:compile)
      assert_rows(cache, 1..500)
    end)
  end

  test "a builder that is deleted, or purged too, changes no result and comes back" do
    in_new_vm(fn ->
      cache = Roost.new() |> store(1..100) |> learnt()
      [builder] = builders()

      for purge? <- [true, false, true] do
        :code.purge(builder)
        assert :code.delete(builder)
        if purge?, do: :code.purge(builder)
        assert_rows(cache, 1..100)
        :sys.get_state(:roost_learner)
        assert {builders(), :roost_nif.unbuilt_templates()} == {[builder], []}
        assert_rows(cache, 1..100)
      end
    end)
  end

  test "a template that does not compile leaves the learner running" do
    in_new_vm(fn ->
      learner = Process.whereis(:roost_learner)
      # Before OTP 28, a module can't hold this atom.
      value = {String.to_atom(String.duplicate("語", 100)), row(1)}
      template = {:tuple, [{:const, elem(value, 0)}, {:const, row(1)}]}
      assert :roost_nif.add_template({1, 0}, template, [value])
      assert Roost.new() |> store(1..100) |> learnt() |> templated() == 100
      assert :roost_builder_1 in builders()
      assert Process.whereis(:roost_learner) == learner
    end)
  end

  test "a builder serves no other template after the native module is unloaded" do
    in_new_vm(fn ->
      learn_shape(1, 100)
      :ok = Application.stop(:roost)
      :erlang.garbage_collect()
      assert :code.delete(:roost_nif)
      :code.purge(:roost_nif)
      {:ok, _} = Application.ensure_all_started(:roost)
      cache = Roost.new() |> store(1..100) |> learnt()
      assert templated(cache) == 100
      assert_rows(cache, 1..100)
    end)
  end

  test "the next learner goes on with a cache that is written to after a learner is killed" do
    kill_learner_at(:roost_template, :learn, 64)
    kill_learner_at(:roost_builder, :load, 64)
  end

  test "the next learner goes on with a cache that is only read" do
    kill_learner_at(:roost_template, :learn, 0)
  end

  defp kill_learner_at(module, function, later_writes) do
    in_new_vm(fn ->
      learner = Process.whereis(:roost_learner)
      Code.ensure_loaded!(module)
      :erlang.trace_pattern({module, function, :_}, true)
      :erlang.trace(learner, true, [:call])
      cache = without_learner(fn -> store(Roost.new(), 1..5_000) end)
      assert_receive {:trace, ^learner, :call, _}
      kill(learner)
      assert_rows(cache, 1..5_000)
      store(cache, 1..later_writes//1)
      eventually(fn -> templated(cache) == 5_000 and builders() != [] end, 2_500)
      assert_rows(cache, 1..5_000)
    end)
  end

  test "packing again keeps deadlines, tags, idle times and order, and tells nobody" do
    in_new_vm(fn ->
      cache = frozen_cache(policy: :lru, max_entries: 200, notify: self())
      idle = frozen_cache(idle_ttl: 100)
      order = Enum.map(1..200, &rem(&1 * 37, 200))

      before =
        without_learner(fn ->
          Enum.each(0..199, &Roost.put(cache, &1, row(&1), ttl: 1_000 + &1, tags: [rem(&1, 2)]))
          assert_rows(cache, order)
          store(idle, 1..100)
          Enum.each([cache, idle], &advance(&1, 60))
          assert_rows(idle, 1..40)
          Roost.stats(cache)
        end)

      later = Roost.stats(learnt(cache))
      assert {later.templated, templated(learnt(idle))} == {200, 100}
      assert later.bytes < before.bytes
      counts = [:entries, :hits, :misses, :writes, :evictions]
      assert Map.take(later, counts) == Map.take(before, counts)
      for key <- order, do: assert(Roost.ttl(cache, key) == {:ok, 940 + key})
      advance(idle, 60)
      assert keys(idle) == Enum.to_list(1..40)

      [oldest | rest] = order
      Roost.put(cache, :new, 1)
      assert_receive {:roost, _, notices}
      assert [{_cause, ^oldest, _}] = notices
      Roost.delete_tag(cache, 1)
      for key <- rest, rem(key, 2) == 0, do: assert(Roost.pop(cache) == {:ok, {key, row(key)}})
      Roost.delete(cache, :new)
      assert %{entries: 0, bytes: 0, templated: 0} = Roost.stats(cache)
    end)
  end

  test "packing again loses no write, update or delete" do
    in_new_vm(fn ->
      for round <- 1..3 do
        make = &Map.put(row(&1), round, 0)
        cache = without_learner(fn -> store(Roost.new(), 1..3_000, make) end)
        bump = fn key -> Roost.update(cache, key, nil, &%{&1 | round => &1[round] + 1}) end

        work = [
          fn -> for _ <- 1..8, key <- 1..1_000, do: bump.(key) end,
          fn -> for _ <- 1..8, key <- 1_000..1//-1, do: bump.(key) end,
          fn -> for n <- 1..16, do: store(cache, 1_001..2_000, &%{make.(&1) | round => n}) end,
          fn -> for key <- 2_001..3_000, do: Roost.delete(cache, key) end
        ]

        while_repeating([fn -> learnt(cache) end], fn -> in_parallel(work, & &1.()) end)
        assert contents(cache) == Map.new(1..2_000, &{&1, %{make.(&1) | round => 16}})
        assert templated(learnt(cache)) == 2_000
        Roost.delete_many(cache, Enum.to_list(1..2_000))
        assert %{entries: 0, bytes: 0, templated: 0} = Roost.stats(cache)
      end
    end)
  end

  test "keys that hold funs and references are kept, in entries old and new" do
    in_new_vm(fn ->
      pairs = for id <- 1..200, do: {{make_ref(), fn -> id end, :atomics.new(1, [])}, row(id)}
      {early, late} = Enum.split(pairs, 100)
      cache = Roost.new()
      Roost.put_many(cache, early)
      Roost.put_many(learnt(cache), late)
      assert templated(learnt(cache)) == 200
      assert contents(cache) === Map.new(pairs)
      for {key, value} <- pairs, do: assert(Roost.take(cache, key) === {:ok, value})
      assert %{bytes: 0, templated: 0} = Roost.stats(cache)
    end)
  end

  # A trace gives every dirty scheduler the id 0. The caller has room to need no garbage collection.
  defp runs_dirty?(fun) do
    room = [min_heap_size: 8_000_000, min_bin_vheap_size: 10_000_000]
    {caller, monitor} = Process.spawn(fn -> receive(do: (:go -> fun.())) end, [:monitor | room])
    :erlang.trace(caller, true, [:running, :scheduler_id])
    send(caller, :go)
    assert_receive {:DOWN, ^monitor, _, _, :normal}
    delivered = :erlang.trace_delivered(caller)
    assert_receive {:trace_delivered, _, ^delivered}
    {:messages, messages} = Process.info(self(), :messages)
    Enum.any?(messages, &match?({:trace, ^caller, :in, _function, 0}, &1))
  end

  test "a huge list of a template's items is written and read on a dirty scheduler" do
    in_new_vm(fn ->
      rows = &Enum.map(1..&1, fn id -> row(id) end)
      cache = Roost.new() |> store(1..100, &rows.(1 + rem(&1, 5))) |> learnt()
      refute runs_dirty?(fn -> {:ok, _} = Roost.lookup(cache, 1) end)

      # The second is too long for a template.
      for count <- [3_000, 50_000], huge = rows.(count) do
        assert runs_dirty?(fn -> :ok = Roost.put(cache, count, huge) end)
        assert templated(cache) == 101
        assert runs_dirty?(fn -> {:ok, _} = Roost.lookup(cache, count) end)
        assert Roost.get(cache, count) === huge
      end
    end)
  end

  test "a full cache's snapshot fits a cache of the same size in a new VM" do
    path = Path.join(temporary_folder(), "rows")
    options = [name: :rows, max_bytes: 1_000_000, persist: path]

    saved =
      in_new_vm(fn ->
        {:ok, _} = Roost.start_cache(:rows, max_bytes: 1_000_000)
        :rows |> store(1..100) |> learnt() |> store(101..20_000)
        {:ok, count} = Roost.save(:rows, path)
        count
      end)

    in_new_vm(fn ->
      cache = Roost.new(max_bytes: 1_050_000)
      assert {Roost.restore(cache, path), Roost.size(cache)} == {{:ok, saved}, saved}
    end)

    in_new_vm(fn ->
      {:ok, _} = Roost.start_link(options)
      assert Roost.size(:rows) >= 0.99 * saved
    end)
  end
end
