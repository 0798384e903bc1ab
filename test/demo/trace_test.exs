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

    test "#{order}-endian UTF-16 gives the same keys, with or without its mark", context do
      for mark <- ["", "\uFEFF"], newline <- ["\n", "\r\n", "\r"] do
        text = utf16(mark <> String.replace(@plain, "\n", newline), @order)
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

    test "damaged #{order}-endian UTF-16 is refused with the place and the cause", context do
      high = binary_part(utf16("😀", @order), 0, 2)
      low = binary_part(utf16("😀", @order), 2, 2)
      line = utf16("b\n", @order)
      swapped = utf16("\uFEFFb\n", hd([:little, :big] -- [@order]))

      for lines <- [1, 20_000],
          {ending, cause} <- [
            {"b", "it has an odd number of bytes"},
            {high, "half of a surrogate pair"},
            {high <> line, "half of a surrogate pair"},
            {low <> line, "half of a surrogate pair"},
            {swapped, "the byte order changes"},
            {<<0, 0>> <> line, "it has a NUL character"}
          ] do
        good = utf16("\uFEFF" <> String.duplicate("a\n", lines), @order)
        message = ~r/is damaged UTF-16, seen #{byte_size(good)} bytes into its text: #{cause}/
        assert_refused(good <> ending, context, message)
        assert_refused(:zlib.gzip(good <> ending), context, message)
      end
    end

    test "#{order}-endian UTF-16 that falls out of step and back is refused", context do
      [start, middle] = for text <- ["\uFEFFa\r\n", "b\r\nc\r\n"], do: utf16(text, @order)
      assert_refused([start, "x", middle, "x", middle], context, ~r/a byte is missing or extra/)
    end

    test "#{order}-endian UTF-32 is refused", context do
      utf32 = &:unicode.characters_to_binary(&1, :utf8, {:utf32, @order})
      assert_refused(utf32.("\uFEFF" <> @plain), context, ~r/is UTF-32/)
      assert_refused(utf32.(@plain), context, ~r/has NUL bytes/)
    end
  end

  test "UTF-8 lines appended to UTF-16 are refused", context do
    assert_refused(utf16("\uFEFFa\r\n", :little) <> "bc\r\n", context, ~r/8-bit text is mixed/)
  end

  test "without a mark, what is not plainly UTF-16 is not guessed at", context do
    integers = for n <- 1..100, do: <<n::little-16>>

    for contents <- [utf16("ключ\n", :little), "abcd\n\0efgh\n\n", integers],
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
