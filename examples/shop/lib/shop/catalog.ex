defmodule Shop.Catalog do
  @moduledoc "Products, read through the cache."

  import Ecto.Query
  alias Shop.{Product, Repo}

  @spec get_product(integer) :: Product.t() | nil
  def get_product(id) when is_integer(id) do
    Shop.Cache.get_or_store({:product, id}, fn -> Repo.get(Product, id) end)
  end

  @spec newest_products(pos_integer) :: [Product.t()]
  def newest_products(count) do
    query = from(Product, order_by: [desc: :id], limit: ^count)
    Shop.Cache.get_or_store({:newest, count}, fn -> Repo.all(query) end, tags: [:products])
  end

  @spec warm(Roost.cache()) :: {:ok, non_neg_integer}
  def warm(cache) do
    Roost.fill(cache, fn ->
      products = Repo.all(from(Product, order_by: [desc: :id], limit: 1_000))
      {:ok, Map.new(products, &{{:product, &1.id}, &1})}
    end)
  end

  @spec save_product(Product.t(), String.t()) :: Product.t()
  def save_product(product, name) do
    product = Repo.insert_or_update!(Ecto.Changeset.change(product, name: name))
    Shop.Cache.delete({:product, product.id})
    Shop.Cache.delete_tag(:products)
    product
  end
end
