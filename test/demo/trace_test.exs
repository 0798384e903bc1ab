defmodule RoostDemo.TraceTest do
  use ExUnit.Case, async: true

  alias RoostDemo.{InputError, Trace}

  @moduletag :tmp_dir
  @keys ["a", "user 7", "é", "a"]
  @plain "a\nuser 7\né\na\n"

  defp keys(path), do: path |> Trace.batches() |> Enum.flat_map(&elem(&1, 0))

  defp read(contents, %{tmp_dir: dir}) do
    path = Path.join(dir, "trace")
    File.write!(path, contents)
    keys(path)
  end

  defp assert_refused(contents, context, message),
    do: assert_raise(InputError, message, fn -> read(contents, context) end)

  for {form, contents} <- [
        {"plain text", @plain},
        {"no last newline", String.trim(@plain)},
        {"CRLF", String.replace(@plain, "\n", "\r\n")},
        {"CR alone", String.replace(@plain, "\n", "\r")},
        {"blank lines and padding", "\n \t\n" <> String.replace(@plain, "\n", " \n\n\t")},
        {"a byte-order mark", "\uFEFF" <> @plain}
      ] do
    test "#{form} gives the same keys, gzipped or not", context do
      assert read(unquote(contents), context) == @keys
      assert read(:zlib.gzip(unquote(contents)), context) == @keys
    end
  end

  test "joined gzip files are read to the end", context do
    member = :zlib.gzip("\uFEFF" <> @plain)
    assert read(member <> member, context) == @keys ++ @keys
  end

  test "keys that are not UTF-8 stay distinct", context do
    assert read(<<0xE9, ?\n, 0xE8, ?\n>>, context) == [<<0xE9>>, <<0xE8>>]
  end

  test "no key is split where one read ends", context do
    keys = for n <- 1..30_000, do: Base.encode16(:erlang.md5("#{n}"))
    text = Enum.join(keys, "\r\n")
    assert read(text, context) == keys
    assert read(:zlib.gzip(text), context) == keys
  end

  test "a missing file and a folder are refused", %{tmp_dir: dir} do
    assert_raise InputError, ~r/absent" cannot be read: no such file/, fn ->
      keys(Path.join(dir, "absent"))
    end

    assert_raise InputError, ~r/is a folder/, fn -> keys(dir) end
  end

  test "a file without keys is refused", context do
    for contents <- ["", "\uFEFF", "\r\n \n", :zlib.gzip("")],
        do: assert_refused(contents, context, ~r/is empty/)
  end

  test "UTF-16 is refused, with or without its mark", context do
    for order <- [:little, :big], mark <- ["", "\uFEFF"] do
      text = :unicode.characters_to_binary(mark <> @plain, :utf8, {:utf16, order})
      assert_refused(text, context, ~r/UTF-16/)
      assert_refused(:zlib.gzip(text), context, ~r/UTF-16/)
    end
  end

  test "gzip that is cut anywhere, or fails its checksum, is refused", context do
    whole = :zlib.gzip(@plain)
    cuts = for size <- 2..(byte_size(whole) - 1), do: binary_part(whole, 0, size)
    wrong_checksum = binary_part(whole, 0, byte_size(whole) - 8) <> <<0::64>>

    for contents <- [wrong_checksum, whole <> binary_part(whole, 0, 12) | cuts],
        do: assert_refused(contents, context, ~r/damaged or cut short/)
  end

  test "another kind of archive is named as one", context do
    {:ok, {_, zip}} = :zip.create(~c"t.zip", [{~c"t", @plain}], [:memory])
    assert_refused(zip, context, ~r/not with gzip/)
  end

  test "an endless line is refused", context do
    assert_refused(:zlib.gzip(String.duplicate("k", 3_000_000)), context, ~r/one key a line/)
  end
end
