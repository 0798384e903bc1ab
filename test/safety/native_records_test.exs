defmodule Roost.NativeRecordsTest do
  use Roost.Case, async: true

  unless Code.ensure_loaded?(:records) do
    IO.puts("Skipping the tests of native records: they need OTP 29")
    @moduletag skip: "needs OTP 29"
  end

  defp box(value), do: apply(:records, :create, [:shop, :box, [v: value], %{is_exported: true}])

  defp places do
    [& &1, &{:a, [&1]}, &%{&1 => &1}, &box/1, fn term -> fn -> term end end]
  end

  test "one comes back identical and matches as a key or tag, wherever it stands" do
    for options <- each_policy(10), place <- places() do
      {cache, ref} = {Roost.new(options), make_ref()}
      [one, same, other] = for number <- [1, 1, 1.0], do: place.(box({number, ref}))

      assert Roost.put(cache, one, one, tags: [one]) == :ok
      assert {Roost.lookup(cache, same), Roost.lookup(cache, other)} === {{:ok, one}, :error}
      assert Roost.fetch(cache, other, &{:ok, &1}) === {:ok, other}
      Roost.delete_tag(cache, same)
      assert contents(cache) === %{other => other}
    end
  end

  test "what one holds counts toward max_bytes" do
    for place <- places(), large <- [bytes(200_000), Enum.to_list(1..12_500)] do
      roomy = Roost.new()
      :ok = Roost.put(roomy, :key, place.(box(large)))
      assert Roost.stats(roomy).bytes >= 200_000

      small = Roost.new(max_bytes: 100_000)
      assert Roost.put(small, :key, place.(box(large))) == {:error, :too_large}
      assert Roost.put(small, place.(box(large)), 1) == {:error, :too_large}
    end
  end

  test "one that unfolds to terabytes is refused" do
    huge = Enum.reduce(1..50, :leaf, fn _, half -> box({half, half}) end)
    cache = Roost.new(max_bytes: 1_000_000)
    assert Roost.put(cache, :key, huge) == {:error, :too_large}
    assert Roost.lookup(cache, huge) == :error
    assert_raise ArgumentError, fn -> Roost.put(cache, :key, 1, box(huge)) end
  end

  test "one survives a snapshot" do
    path = Path.join(temporary_folder(), "boxes")
    {saved, restored} = {fill(Roost.new(), [box(1), [box("two")]]), Roost.new()}
    assert {Roost.save(saved, path), Roost.restore(restored, path)} == {{:ok, 2}, {:ok, 2}}
    assert contents(restored) === contents(saved)
  end
end
