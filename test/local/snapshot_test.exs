defmodule Roost.SnapshotTest do
  use Roost.Case, async: true

  @century :timer.hours(24 * 365 * 100)

  setup do
    folder = temporary_folder()
    %{folder: folder, path: Path.join(folder, "cache.roost")}
  end

  defp restored(path, options \\ []) do
    cache = frozen_cache(options)
    assert {:ok, _} = Roost.restore(cache, path)
    cache
  end

  defp saved(cache, path) do
    assert Roost.save(cache, path) == {:ok, map_size(contents(cache))}
    path
  end

  # A file made from the documented format alone.
  defp write_by_the_book(path, version, frames) do
    parts = Enum.flat_map(frames, &[<<byte_size(&1)::64>>, &1])

    {checked, _} =
      Enum.map_reduce([<<"ROOST\r\n\x1a", version::32>> | parts] ++ [<<0::64>>], 0, fn part,
                                                                                       crc ->
        crc = :erlang.crc32(crc, part)
        {[part, <<crc::32>>], crc}
      end)

    File.write!(path, checked)
  end

  defp refusal(path, content) do
    File.write!(path, content)
    cache = fill(Roost.new(), [:untouched])
    assert {:error, reason} = Roost.restore(cache, path)
    assert keys(cache) == [:untouched]
    reason
  end

  test "values, deadlines and tags come back under every policy", %{path: path} do
    for options <- each_policy(2_000) do
      cache = options |> frozen_cache() |> fill(1..1_000, tags: [:number]) |> fill([:expired], 5)
      fill(cache, [self(), make_ref(), &fill/2, bytes(300_000), <<1::3>>], ttl: @century)
      advance(cache, 1_000_000)

      copy = restored(saved(cache, path), [ttl: 7] ++ options)
      assert contents(copy) == contents(cache)
      assert Roost.ttl(copy, 1) == {:ok, :infinity}
      assert {:ok, left} = Roost.ttl(copy, self())
      assert left in (@century - 2_000_000)..(@century - 1_000_000)
      Roost.delete_tag(copy, :number)
      assert Roost.size(copy) == 5
    end
  end

  test "use counts come back", %{path: path} do
    for policy <- [:lfu, {:two_tier, 20, 30}] do
      cache = fill(Roost.new(policy: policy), 1..50)
      for key <- 1..50, _ <- 1..(key * 3), do: Roost.get(cache, key)
      scores = &Map.new(Roost.top(&1, 50), fn entry -> {entry.key, entry.score} end)
      assert scores.(restored(saved(cache, path), policy: policy)) == scores.(cache)
    end
  end

  test "time on disk counts against a ttl and toward refresh_after", %{path: path} do
    an_hour_ago = System.os_time(:millisecond) - :timer.hours(1)
    entries = for hours <- 1..2, do: {hours, :value, :timer.hours(hours), [], 1, 0}
    write_by_the_book(path, 1, [:erlang.term_to_binary({an_hour_ago, entries})])

    cache = frozen_cache()
    assert Roost.restore(cache, path) == {:ok, 1}
    assert {:ok, left} = Roost.ttl(cache, 2)
    assert left in :timer.minutes(55)..:timer.hours(1)
    Roost.fetch(cache, 2, paused_loader(), refresh_after: :timer.minutes(59))
    assert_receive {:loading, _, 2}
  end

  test "restore adds to a cache, within its bounds", %{path: path} do
    saved(fill(Roost.new(), 1..100), path)
    cache = Roost.new()
    Roost.put_many(cache, %{1 => :replaced, :kept => :kept})
    assert Roost.restore(cache, path) == {:ok, 100}
    assert {Roost.size(cache), Roost.get(cache, 1)} == {101, 1}
    assert Roost.size(restored(path, max_entries: 7)) == 7
  end

  test "a save replaces the file, takes any form of path, and leaves no other", %{folder: folder} do
    path = Path.join(folder, "a name with spaces")
    assert keys(restored(saved(fill(Roost.new(), [:a]), path))) == [:a]
    assert keys(restored(saved(Roost.new(), to_charlist(path)))) == []
    assert File.ls!(folder) == ["a name with spaces"]
  end

  test "a save keeps every lasting entry while others write", %{path: path} do
    cache = fill(Roost.new(), 1..5_000)
    # However long the save takes, the other keys must not fill the cache.
    write = fn -> fill(cache, [{:other, rem(System.unique_integer([:positive]), 50_000)}]) end
    while_repeating([write], fn -> Roost.save(cache, path) end)
    assert Enum.filter(keys(restored(path)), &is_integer/1) == Enum.to_list(1..5_000)
  end

  # Never write this file again: it stands for those that users have on disk.
  test "a snapshot of version 1 opens" do
    cache = restored(Path.join(__DIR__, "../fixtures/version_1.roost"), policy: :lfu)

    assert contents(cache) === %{
             :read_often => 2 ** 100,
             "dated" => -1.5,
             {:tagged, 1} => %{name: "Größe", kind: :鳥, bits: <<5::3>>, list: [1 | 2]},
             [] => bytes(2_000)
           }

    assert Roost.top(cache, 1) == [%{key: :read_often, score: 10}]
    assert Roost.ttl(cache, []) == {:ok, :infinity}
    assert {:ok, left} = Roost.ttl(cache, "dated")
    assert left in 1..(2 * @century)
    Roost.delete_tag(cache, {:user, 7})
    assert Roost.lookup(cache, {:tagged, 1}) == :error
  end

  describe "a damaged file changes nothing:" do
    setup %{path: path} do
      %{whole: File.read!(saved(fill(Roost.new(), 1..8), path))}
    end

    test "cut short at any offset", %{path: path, whole: whole} do
      for size <- 0..(byte_size(whole) - 1) do
        assert refusal(path, binary_part(whole, 0, size)) == :truncated
      end
    end

    test "with any byte changed, or one added", %{path: path, whole: whole} do
      for offset <- 12..(byte_size(whole) - 1) do
        {before, <<byte, rest::binary>>} = :erlang.split_binary(whole, offset)
        assert refusal(path, [before, Bitwise.bxor(byte, 16), rest]) == :corrupt
      end

      assert refusal(path, [whole, 0]) == :corrupt
    end

    test "damaged only at the end of many frames", %{path: path} do
      long = File.read!(saved(fill(Roost.new(), 1..20_000), path))
      assert refusal(path, binary_part(long, 0, byte_size(long) - 1)) == :truncated
    end

    test "newer, foreign, or well framed around nonsense", %{path: path} do
      assert refusal(path, "key,value\n1,2\n") == :not_a_snapshot
      write_by_the_book(path, 3, [])
      assert refusal(path, File.read!(path)) == {:unsupported_version, 3}

      for frame <- ["no term", :erlang.term_to_binary({0, [:no_entry]})] do
        good = :erlang.term_to_binary({0, [{:key, :value, :infinity, [], 1, 0}]})
        write_by_the_book(path, 1, [good, frame])
        assert refusal(path, File.read!(path)) == :corrupt
      end
    end
  end

  test "a path that is missing, a folder, or under a file is an error", %{
    folder: folder,
    path: path
  } do
    cache = fill(Roost.new(), [:a])
    saved(cache, path)

    for {bad, reason} <- [
          {Path.join(folder, "missing/file"), :enoent},
          {folder, :eisdir},
          {Path.join(path, "file"), :enotdir},
          {Path.join(folder, bytes(300)), :enametoolong},
          {path <> <<0>>, :einval}
        ] do
      assert {Roost.save(cache, bad), Roost.restore(cache, bad)} ==
               {{:error, reason}, {:error, reason}}
    end

    assert {keys(cache), keys(restored(path)), File.ls!(folder)} == {[:a], [:a], ["cache.roost"]}
  end

  if System.cmd("id", ["-u"]) == {"0\n", 0}, do: @tag(skip: "root may read and write anything")

  test "a path without permission is an error", %{folder: folder, path: path} do
    cache = fill(Roost.new(), [:a])
    saved(cache, path)
    File.chmod!(folder, 0o000)
    results = {Roost.save(cache, path), Roost.restore(cache, path)}
    File.chmod!(folder, 0o700)
    assert results == {{:error, :eacces}, {:error, :eacces}}
  end

  test "an entry that is too large to restore leaves the key's live value alone" do
    path = Path.join(temporary_folder(), "large.roost")
    source = Roost.new()
    Roost.put_many(source, large: bytes(2_000_000), small: 1)
    {:ok, 2} = Roost.save(source, path)

    for cache <- each_cache(max_bytes: 1_000_000) do
      Roost.put(cache, :large, :live)
      assert Roost.restore(cache, path) == {:ok, 1}
      assert contents(cache) == %{large: :live, small: 1}
    end
  end
end
