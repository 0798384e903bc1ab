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

  defp utf16(text, order), do: :unicode.characters_to_binary(text, :utf8, {:utf16, order})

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
    for contents <- ["", "\uFEFF", <<0xFF, 0xFE>>, "\r\n \n", :zlib.gzip("")],
        do: assert_refused(contents, context, ~r/is empty/)
  end

  for order <- [:little, :big] do
    @order order

    test "#{order}-endian UTF-16 with its mark gives the same keys", context do
      for newline <- ["\n", "\r\n", "\r"] do
        text = utf16("\uFEFF" <> String.replace(@plain, "\n", newline), @order)
        assert read(text, context) == @keys
        assert read(:zlib.gzip(text), context) == @keys
        assert read(text <> text, context) == @keys ++ @keys
      end
    end

    test "no #{order}-endian character is split where one read ends", context do
      keys = for n <- 1..10_000, do: "上😀#{n}"
      text = utf16("\uFEFF" <> Enum.join(keys, "\r\n"), @order)
      assert read(text, context) == keys

      # Each gzip member is a read of its own.
      bytewise = for <<byte <- binary_part(text, 0, 6000)>>, do: :zlib.gzip(<<byte>>)
      rest = :zlib.gzip(binary_part(text, 6000, byte_size(text) - 6000))
      assert read([bytewise, rest], context) == keys
    end

    test "damaged #{order}-endian UTF-16 is refused as such", context do
      high = binary_part(utf16("😀", @order), 0, 2)
      low = binary_part(utf16("😀", @order), 2, 2)
      line = utf16("b\n", @order)

      for lines <- [0, 1, 20_000], ending <- ["b", high, high <> line, low <> line] do
        good = utf16("\uFEFF" <> String.duplicate("a\n", lines), @order)
        message = ~r/byte-order mark of UTF-16, but is damaged or cut short/
        assert_refused(good <> ending, context, message)
        assert_refused(:zlib.gzip(good <> ending), context, message)
      end
    end

    test "#{order}-endian UTF-32 is read only with its mark", context do
      utf32 = &:unicode.characters_to_binary(&1, :utf8, {:utf32, @order})
      assert read(utf32.("\uFEFF" <> @plain), context) == @keys
      assert_refused(utf32.(@plain), context, ~r/has NUL bytes/)
    end
  end

  test "a file shorter than a byte-order mark is read", context do
    assert read("a", context) == ["a"]
  end

  test "without a mark, UTF-16 is refused", context do
    integers = for n <- 1..100, do: <<n::little-16>>

    for contents <- [utf16(@plain, :little), utf16(@plain, :big), "abcd\n\0efgh\n\n", integers],
        do: assert_refused(contents, context, ~r/has NUL bytes.*with a byte-order mark/)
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
