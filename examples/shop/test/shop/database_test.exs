defmodule Shop.DatabaseTest do
  # Roost finds a checked-out connection by a key that is private to Ecto. These tests check that,
  # and `defer`, under Ecto's sandbox and with real commits on several connections.
  use ExUnit.Case

  import Ecto.Query
  alias Ecto.Adapters.SQL.Sandbox
  alias Shop.{Cache, Order, Repo}

  # It uses the pool of `Repo`, and does not wrap its transactions in `defer`.
  defmodule PlainRepo do
    use Ecto.Repo, otp_app: :shop, adapter: Ecto.Adapters.Postgres
  end

  setup %{pool: pool} do
    Roost.Sandbox.checkout(Cache)
    use_repo(start_repo(pool))
    :ok
  end

  for pool <- [:sandbox, :real] do
    describe "with the #{pool} pool," do
      @describetag pool: pool

      test "a reload has its caller's tenant and dynamic repo" do
        add_order()
        assert count() == 1
        add_order()

        assert {1, reload} = start_reload()
        finish(reload)
        assert Cache.get(:count) == 2
      end

      test "a detached load has its caller's tenant and dynamic repo" do
        add_order()
        load = fn -> {self(), Repo.get_dynamic_repo(), count_rows()} end
        assert {loader, repo, 1} = Cache.get_or_store(:count, load, detach: true)
        assert loader != self() and repo == Repo.get_dynamic_repo()
      end

      test "a reload that starts in a transaction does not use its connection", %{pool: pool} do
        assert count() == 0

        {:error, reload} =
          PlainRepo.transaction(fn ->
            add_order()
            assert {0, reload} = start_reload()

            # The sandbox has one connection, so there the query has to wait for the rollback.
            if pool == :real, do: finish(reload), else: send(reload, :go)
            PlainRepo.rollback(reload)
          end)

        finish(reload)
        assert Cache.get(:count) == 0
        assert %{loads: 2, load_failures: 0} = Cache.stats()
      end

      for options <- [[], [detach: true]] do
        test "a load with #{inspect(options)} in a transaction without defer is not stored" do
          assert {:error, 1} =
                   PlainRepo.transaction(fn ->
                     add_order()
                     PlainRepo.rollback(count(unquote(options)))
                   end)

          assert Cache.lookup(:count) == :error
          assert count() == 0
        end
      end

      test "a reload that its caller runs in a transaction is not stored" do
        assert count() == 0

        PlainRepo.transaction(fn ->
          add_order()
          assert count(refresh_after: 0, refresh: :wait) == 1
          PlainRepo.rollback(:undone)
        end)

        assert count() == 0
      end

      test "in a checkout, loads and fills are not stored, and a hit is a hit" do
        Repo.checkout(fn ->
          assert count() == 0
          assert Cache.fetch_many([:a], fn _ -> {:ok, %{a: 1}} end) == {:ok, %{a: 1}}
          assert Cache.fill(fn -> {:ok, [b: 2]} end) == {:error, :in_transaction}
        end)

        assert Cache.keys() == []
        assert count() == 0
        add_order()
        assert Repo.checkout(&count/0) == 0
      end

      test "a loader that opens its own transaction is stored" do
        assert Cache.fetch(:count, fn -> Repo.transaction(&count_rows/0) end) == {:ok, 0}
        assert Cache.lookup(:count) == {:ok, 0}
      end

      for repo <- [Repo, PlainRepo] do
        test "a rollback in a loader under #{inspect(repo)} reaches no other caller" do
          test = self()

          load = fn ->
            add_order()
            pause(test)
            unquote(repo).rollback(:undone)
          end

          first = async(fn -> unquote(repo).transaction(fn -> Cache.fetch(:count, load) end) end)
          assert_receive {:paused, loader}

          second =
            async(fn -> Cache.get_or_store(:count, fn -> pause(test) && count_rows() end) end)

          # It runs a loader of its own, without waiting for the first.
          assert_receive {:paused, other}
          send(loader, :go)
          assert Task.await(first) == {:error, :undone}
          send(other, :go)
          assert Task.await(second) == 0
          assert Cache.lookup(:count) == {:ok, 0}
        end
      end

      test "others see a put only after the commit" do
        assert count() == 0

        Repo.transaction(fn ->
          add_order()
          Cache.delete(:count)
          Cache.put(:count, 1)
          assert Cache.get(:count) == 1
          assert elsewhere(fn -> Cache.lookup(:count) end) == :error
        end)

        assert elsewhere(fn -> Cache.get(:count) end) == 1
      end

      test "a put is dropped by a rollback, a raise, a failed Multi or an inner rollback" do
        write = fn -> Cache.put(:count, add_order() && count_rows()) end
        failing = Ecto.Multi.run(Ecto.Multi.new(), :write, fn _, _ -> {:error, write.()} end)
        roll_back = fn -> Repo.transaction(fn -> Repo.rollback(write.()) end) end

        for failure <- [
              roll_back,
              fn -> catch_error(Repo.transaction(fn -> write.() && raise "failed" end)) end,
              fn -> Repo.transaction(failing) end,
              fn -> Repo.transaction(fn -> write.() && roll_back.() end) end
            ] do
          failure.()
          assert Cache.lookup(:count) == :error
          assert count_rows() == 0
        end
      end

      test "a claim that is made before the commit outlasts it" do
        Repo.transaction(fn ->
          Cache.delete(:claim)
          assert elsewhere(fn -> Cache.put_new(:claim, :other) end) == :ok
        end)

        assert Cache.put_new(:claim, :mine) == {:error, :exists}
      end

      test "a process that is killed after its commit leaves no old row and no put" do
        test = self()

        writer =
          async(fn ->
            Roost.defer(fn ->
              Repo.transaction(fn -> add_order() && Cache.delete(:count) end)
              Cache.put(:note, :held)
              pause(test)
            end)
          end)

        assert_receive {:paused, _writer}
        # Stands for a load that read the row before the commit.
        assert Cache.get_or_store(:count, fn -> 0 end) == 0
        Task.shutdown(writer, :brutal_kill)

        await(fn -> Cache.keys() == [] end)
        assert count() == 1
      end
    end
  end

  describe "with several connections," do
    @describetag pool: :real

    test "an old row that another connection loads before the commit does not stay" do
      Repo.transaction(fn ->
        add_order()
        Cache.delete(:count)
        assert elsewhere(&count/0) == 0
        assert count() == 1
      end)

      assert count() == 1
    end

    @tag :capture_log
    test "a process that is killed before its commit leaves no put" do
      test = self()
      write = fn -> add_order() && Cache.put(:count, 1) && pause(test) end
      writer = async(fn -> Repo.transaction(write) end)
      assert_receive {:paused, _writer}
      assert count() == 0

      Task.shutdown(writer, :brutal_kill)
      await(fn -> Cache.keys() == [] end)
      assert count() == 0
    end
  end

  defp start_repo(:sandbox) do
    repo = start_supervised!({Repo, name: nil, pool_size: 1})
    :ok = Sandbox.mode(repo, :manual)
    :ok = Sandbox.checkout(repo)
    repo
  end

  # The commits go to a schema of this test's own, where no other test sees them.
  defp start_repo(:real) do
    schema = "test_#{System.pid()}_#{System.unique_integer([:positive])}"
    commit("CREATE SCHEMA #{schema} CREATE TABLE orders (LIKE public.orders INCLUDING ALL)")
    on_exit(fn -> commit("DROP SCHEMA #{schema} CASCADE") end)
    pool = [pool: DBConnection.ConnectionPool, pool_size: 3]
    start_supervised!({Repo, [name: nil, parameters: [search_path: schema]] ++ pool})
  end

  defp commit(sql), do: Sandbox.unboxed_run(Repo, fn -> Repo.query!(sql) end)

  defp use_repo(repo) do
    Repo.put_dynamic_repo(repo)
    PlainRepo.put_dynamic_repo(repo)
    Repo.put_org_id(7)
  end

  defp add_order, do: PlainRepo.insert!(%Order{org_id: Repo.get_org_id()})
  defp count_rows, do: Repo.aggregate(where(Order, org_id: ^Repo.get_org_id()), :count)
  defp count(options \\ []), do: Cache.get_or_store(:count, &count_rows/0, options)

  # Gives the old count, and the process of a reload that waits before its query.
  defp start_reload do
    test = self()

    load = fn ->
      send(test, {:has_connection, Repo.checked_out?() or Repo.in_transaction?()})
      pause(test)
      count_rows()
    end

    old = Cache.get_or_store(:count, load, refresh_after: 0)
    assert_receive {:has_connection, false}
    assert_receive {:paused, reload}
    {old, reload}
  end

  defp finish(reload) do
    monitor = Process.monitor(reload)
    send(reload, :go)
    assert_receive {:DOWN, ^monitor, _, _, _}
  end

  defp pause(test) do
    send(test, {:paused, self()})
    receive do: (:go -> :ok)
  end

  defp async(fun) do
    repo = Repo.get_dynamic_repo()

    Task.async(fn ->
      use_repo(repo)
      fun.()
    end)
  end

  defp elsewhere(fun), do: fun |> async() |> Task.await()

  defp await(condition, tries \\ 500) do
    unless condition.() do
      assert tries > 0, "the condition never held"
      Process.sleep(10)
      await(condition, tries - 1)
    end
  end
end
