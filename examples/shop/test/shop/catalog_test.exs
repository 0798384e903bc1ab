defmodule Shop.CatalogTest do
  use Shop.DataCase, async: true

  alias Shop.{Catalog, Product, Repo}

  test "a product is read from the database once" do
    tea = Catalog.save_product(%Product{}, "Tea")
    assert Catalog.get_product(tea.id) == tea
    Repo.delete!(tea)
    assert Catalog.get_product(tea.id) == tea
  end

  test "saving a product invalidates it and the lists" do
    tea = Catalog.save_product(%Product{}, "Tea")
    assert Catalog.get_product(tea.id) == tea
    assert Catalog.newest_products(1) == [tea]

    coffee = Catalog.save_product(tea, "Coffee")
    assert Catalog.get_product(tea.id) == coffee
    assert Catalog.newest_products(1) == [coffee]
  end

  test "nil is stored only for nil_ttl" do
    assert Shop.Cache.get_or_store({:product, 7}, fn -> nil end) == nil
    assert Shop.Cache.get_or_store({:product, 7}, fn -> "Tea" end) == "Tea"

    assert Shop.Cache.get_or_store({:product, 8}, fn -> nil end, nil_ttl: 5_000) == nil
    assert Shop.Cache.get_or_store({:product, 8}, fn -> "Coffee" end) == nil
  end

  test "another process shares the test's cache once it is allowed" do
    worker = start_supervised!({Agent, fn -> nil end})
    :ok = Shop.Cache.put(:tea, 4)
    assert Agent.get(worker, fn _ -> Shop.Cache.get(:tea) end) == nil

    :ok = Roost.Sandbox.allow(Shop.Cache, self(), worker)
    assert Agent.get(worker, fn _ -> Shop.Cache.get(:tea) end) == 4
  end
end
