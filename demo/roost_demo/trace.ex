defmodule RoostDemo.Trace do
  @moduledoc false
  # Streams a trace, so memory does not follow its length. A key is a line's bytes without
  # the white space around them, so any encoding that extends ASCII works. A file that starts
  # with the byte-order mark of UTF-16 or UTF-32 is first turned into UTF-8.

  @chunk_bytes 64 * 1024
  @max_line_bytes 1024 * 1024
  @gzip_window_bits 31
  @max_character_bytes 4

  @doc """
  The file's keys, as batches for `RoostDemo.Replay`.

  Raises `RoostDemo.InputError`: at once for a file that is missing, empty or a folder, and
  on reaching a fault in its contents.
  """
  @spec batches(Path.t()) :: Enumerable.t()
  def batches(path) do
    size =
      case File.stat(path) do
        {:ok, %{type: :directory}} -> refuse(path, "is a folder, not a trace file")
        {:ok, %{type: :regular, size: 0}} -> refuse(path, "is empty")
        {:ok, %{size: size}} -> size
        {:error, reason} -> unreadable(path, reason)
      end

    path |> chunks(size) |> gunzip(path) |> decode(path) |> lines(path) |> require_keys(path)
  end

  defp chunks(path, size) do
    open = fn ->
      case File.open(path, [:read, :raw, :binary]) do
        {:ok, file} -> {file, 0}
        {:error, reason} -> unreadable(path, reason)
      end
    end

    read = fn {file, position} ->
      case :file.read(file, @chunk_bytes) do
        {:ok, bytes} ->
          position = position + byte_size(bytes)
          # A pipe has no size.
          {[{bytes, if(position <= size, do: position / size)}], {file, position}}

        :eof ->
          {:halt, {file, position}}

        {:error, reason} ->
          unreadable(path, reason)
      end
    end

    Stream.resource(open, read, fn {file, _} -> File.close(file) end)
  end

  # The contents decide whether it is gzip, not the name.
  defp gunzip(chunks, path) do
    step = fn
      {<<0x1F, 0x8B, _::binary>>, _} = chunk, :undecided ->
        zlib = :zlib.open()
        :ok = :zlib.inflateInit(zlib, @gzip_window_bits, :reset)
        {inflate(zlib, chunk, path), {:gzip, zlib}}

      chunk, {:gzip, zlib} = state ->
        {inflate(zlib, chunk, path), state}

      chunk, _ ->
        {[chunk], :plain}
    end

    transform(chunks, :undecided, step, fn state ->
      with {:gzip, zlib} <- state, do: checking_gzip(path, fn -> :zlib.inflateEnd(zlib) end)
      []
    end)
  end

  # In small steps, because one chunk can unfold a thousandfold.
  defp inflate(zlib, {bytes, done}, path) do
    Stream.unfold(bytes, fn
      :finished ->
        nil

      input ->
        {status, text} = checking_gzip(path, fn -> :zlib.safeInflate(zlib, input) end)
        {{IO.iodata_to_binary(text), done}, if(status == :finished, do: :finished, else: [])}
    end)
  end

  defp checking_gzip(path, call) do
    call.()
  catch
    :error, :data_error -> refuse(path, "is a gzip file that is damaged or cut short")
  end

  defp decode(chunks, path) do
    step = fn {bytes, done}, {encoding, unfinished} ->
      {text, state} = to_utf8(unfinished <> bytes, encoding, path)
      {[{text, done}], state}
    end

    transform(chunks, {:undecided, ""}, step, fn
      {_, ""} -> []
      {:undecided, short} -> [{whole_text(short, path), 1.0}]
      {encoding, _} -> damaged(path, encoding)
    end)
  end

  defp whole_text(bytes, path) do
    case to_utf8(bytes, marked_encoding(bytes), path) do
      {text, {_, ""}} -> text
      {_, {encoding, _}} -> damaged(path, encoding)
    end
  end

  # A pipe or gzip can give less than a whole byte-order mark at a time.
  defp to_utf8(bytes, :undecided, _) when byte_size(bytes) < @max_character_bytes,
    do: {"", {:undecided, bytes}}

  defp to_utf8(bytes, :undecided, path), do: to_utf8(bytes, marked_encoding(bytes), path)
  defp to_utf8(bytes, encoding, _) when encoding in [:latin1, :utf8], do: {bytes, {encoding, ""}}

  defp to_utf8(bytes, encoding, path) do
    case :unicode.characters_to_binary(bytes, encoding) do
      {_error_or_incomplete, text, rest} ->
        if IO.iodata_length(rest) >= @max_character_bytes, do: damaged(path, encoding)
        {text, {encoding, IO.iodata_to_binary(rest)}}

      text ->
        {text, {encoding, ""}}
    end
  end

  # OTP gives `:latin1` where there is no mark.
  defp marked_encoding(bytes), do: bytes |> :unicode.bom_to_encoding() |> elem(0)

  defp lines(chunks, path) do
    step = fn {bytes, done}, {unfinished, at_start?} ->
      text = unfinished <> bytes
      if at_start?, do: check_format(text, path)
      if String.contains?(bytes, <<0>>), do: not_text(path)

      [first | _] = lines = :binary.split(text, ["\n", "\r"], [:global])

      if byte_size(first) > @max_line_bytes,
        do: refuse(path, "has a line of over 1 MiB; a trace has one key a line")

      {unfinished, whole} = List.pop_at(lines, -1)
      {[{keys(whole), done}], {unfinished, text == ""}}
    end

    transform(chunks, {"", true}, step, fn {last, _} -> [{keys([last]), 1.0}] end)
  end

  defp keys(lines), do: for(line <- lines, key = trim(line), key != "", do: key)

  # On every line, because files joined with `cat` keep their marks.
  defp trim(<<0xEF, 0xBB, 0xBF, line::binary>>), do: trim(line)
  defp trim(line), do: String.trim(line)

  defp check_format(start, path) do
    if String.starts_with?(start, [<<"PK", 3, 4>>, <<0x28, 0xB5, 0x2F, 0xFD>>, <<0xFD, "7zXZ">>]) or
         match?(<<"BZh", _, "1AY&SY", _::binary>>, start),
       do: refuse(path, "is compressed, but not with gzip; unpack it first")
  end

  defp require_keys(batches, path) do
    batches
    |> Stream.reject(&match?({[], _}, &1))
    |> transform(false, fn batch, _ -> {[batch], true} end, fn any? ->
      if any?, do: [], else: refuse(path, "is empty: it has no line with a key")
    end)
  end

  defp transform(stream, initial, step, at_end) do
    Stream.transform(stream, fn -> initial end, step, &{at_end.(&1), &1}, fn _ -> :ok end)
  end

  @spec damaged(Path.t(), {:utf16 | :utf32, :little | :big}) :: no_return()
  defp damaged(path, {form, _order}) do
    name = if form == :utf16, do: "UTF-16", else: "UTF-32"
    refuse(path, "has the byte-order mark of #{name}, but is damaged or cut short")
  end

  @spec not_text(Path.t()) :: no_return()
  defp not_text(path) do
    refuse(
      path,
      "has NUL bytes, so it is not text, or is UTF-16 without a byte-order mark; " <>
        "save it as UTF-8, or as UTF-16 with a byte-order mark"
    )
  end

  @spec unreadable(Path.t(), term()) :: no_return()
  defp unreadable(path, reason), do: refuse(path, "cannot be read: #{:file.format_error(reason)}")

  @spec refuse(Path.t(), String.t()) :: no_return()
  defp refuse(path, problem), do: raise(RoostDemo.InputError, "#{inspect(path)} #{problem}")
end
