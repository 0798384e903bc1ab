defmodule Roost.CodeReloadTest do
  use Roost.Case, async: true

  defp modules do
    Enum.filter(Application.spec(:roost, :modules), &(&1 == Roost or "#{&1}" =~ ~r/^roost/))
  end

  # The VM may refuse a new version of the module that holds the NIFs; the old one then stays.
  defp reload do
    for module <- modules() do
      eventually(fn -> :code.soft_purge(module) end)
      assert :code.load_file(module) == {:module, module} or module == :roost_nif
    end
  end

  test "caches, loads and waiters carry on while the modules are reloaded" do
    in_new_vm(fn ->
      {:ok, handle} = Roost.start_cache(:reloaded)
      fill(:reloaded, 1..100)

      while_repeating([fn -> assert Roost.get(handle, 7) == 7 end], fn ->
        for key <- [:first, :second] do
          loader = start_load(:reloaded, key)
          waiters = start_waiters(:reloaded, key, 3)
          reload()
          resume(loader, {:ok, key})
          assert shared_outcome([loader | waiters]) == {:ok, key}
        end
      end)

      assert Roost.size(:reloaded) == 102
    end)
  end

  test "the VM and the named caches survive a purge of the NIF module" do
    in_new_vm(fn ->
      {:ok, _} = Roost.start_cache(:reloaded)
      fill(:reloaded, [:a])
      private = fill(Roost.new(), [bytes(10_000)])
      [read] = Map.values(contents(private))

      :code.delete(:roost_nif)
      :code.purge(:roost_nif)

      assert Roost.get(:reloaded, :a) == :a
      assert read == bytes(10_000)
      # The VM forgets a purged module's kinds of resource, and so its handles.
      assert_raise ArgumentError, fn -> Roost.size(private) end
      assert Roost.fetch(Roost.new(), :a, fn -> {:ok, 1} end) == {:ok, 1}
    end)
  end
end
