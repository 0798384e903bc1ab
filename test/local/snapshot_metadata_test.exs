defmodule Roost.SnapshotMetadataTest do
  use Roost.Case, async: true

  setup do
    %{path: Path.join(temporary_folder(), "cache.roost")}
  end

  defp permissions(path), do: Bitwise.band(File.stat!(path).mode, 0o777)

  test "a new snapshot is private, and a later one keeps the file's permissions", %{path: path} do
    {:ok, 0} = Roost.save(Roost.new(), path)
    assert permissions(path) == 0o600

    File.chmod!(path, 0o640)
    {:ok, 0} = Roost.save(Roost.new(), path)
    assert permissions(path) == 0o640
  end

  test "a snapshot from a clock that is ahead lengthens no ttl", %{path: path} do
    tomorrow = System.os_time(:millisecond) + :timer.hours(24)
    age = :timer.hours(48)
    frame = :erlang.term_to_binary({tomorrow, [{:key, :value, 1_000, [], 1, age}]})
    parts = [<<"ROOST\r\n\x1a", 1::32>>, <<byte_size(frame)::64>>, frame, <<0::64>>]
    checksums = Enum.scan(parts, 0, &:erlang.crc32(&2, &1))
    File.write!(path, Enum.zip_with(parts, checksums, &[&1, <<&2::32>>]))

    cache = frozen_cache()
    assert Roost.restore(cache, path) == {:ok, 1}
    assert Roost.ttl(cache, :key) == {:ok, 1_000}
  end
end
