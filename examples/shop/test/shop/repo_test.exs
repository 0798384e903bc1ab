defmodule Shop.RepoTest do
  use Shop.DataCase, async: true

  alias Ecto.{Changeset, Multi}
  alias Shop.{Catalog, Product, Repo}

  transactions = Enum.filter([:transaction, :transact], &function_exported?(Repo, &1, 2))
  writes = ~w(insert insert! update update! delete delete! insert_or_update insert_or_update!)a

  ways =
    for(name <- transactions, form <- [:fun, :fun_of_repo, :options, :multi], do: {name, form}) ++
      for(name <- transactions, inner <- transactions, do: {name, {:around, inner}}) ++
      for(name <- writes, do: {name, :prepare_changes})

  setup do
    %{tea: Catalog.save_product(%Product{}, "Tea")}
  end

  for way <- ways do
    test "#{inspect(way)} caches no row that a raise rolls back", %{tea: tea} do
      assert_raise RuntimeError, "out of stock", fn ->
        run(unquote(way), fn ->
          rename_and_read(tea)
          raise "out of stock"
        end)
      end

      assert Catalog.get_product(tea.id) == tea
    end

    test "#{inspect(way)} removes an old row that was cached before the commit", %{tea: tea} do
      run(unquote(way), fn ->
        rename_and_read(tea)

        # Another connection still sees the old row, but the sandbox has only one.
        load = fn -> Shop.Cache.get_or_store({:product, tea.id}, fn -> tea end) end
        assert load |> Task.async() |> Task.await() == tea
        {:ok, :renamed}
      end)

      assert Catalog.get_product(tea.id).name == "Coffee"
    end
  end

  for name <- transactions do
    test "#{name} caches no row that rollback undoes", %{tea: tea} do
      work = fn -> tea |> rename_and_read() |> Repo.rollback() end
      assert {:error, %Product{name: "Coffee"}} = Repo.unquote(name)(work)
      assert Catalog.get_product(tea.id) == tea
    end

    test "#{name} caches no row of a Multi that fails", %{tea: tea} do
      assert {:error, :work, %Product{name: "Coffee"}, %{}} =
               run({unquote(name), :multi}, fn -> {:error, rename_and_read(tea)} end)

      assert Catalog.get_product(tea.id) == tea
    end
  end

  if :transact in transactions do
    test "transact caches no row when its function gives an error", %{tea: tea} do
      assert {:error, %Product{}} = Repo.transact(fn -> {:error, rename_and_read(tea)} end)
      assert Catalog.get_product(tea.id) == tea
    end
  end

  defp rename_and_read(product) do
    Catalog.save_product(product, "Coffee")
    assert %Product{name: "Coffee"} = Catalog.get_product(product.id)
  end

  defp run({name, :fun}, work), do: apply(Repo, name, [work])
  defp run({name, :fun_of_repo}, work), do: apply(Repo, name, [fn Repo -> work.() end])
  defp run({name, :options}, work), do: apply(Repo, name, [work, [timeout: 5_000]])

  defp run({name, {:around, inner}}, work),
    do: run({name, :fun}, fn -> run({inner, :fun}, work) end)

  defp run({name, :multi}, work),
    do: apply(Repo, name, [Multi.run(Multi.new(), :work, fn _repo, _done -> work.() end)])

  defp run({name, :prepare_changes}, work) do
    product =
      if name in [:insert, :insert!], do: %Product{}, else: Repo.insert!(%Product{name: ""})

    changeset = Changeset.change(product, name: "Milk")
    apply(Repo, name, [Changeset.prepare_changes(changeset, &tap(&1, fn _ -> work.() end))])
  end
end
