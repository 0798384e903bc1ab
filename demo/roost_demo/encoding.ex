defmodule RoostDemo.Encoding do
  @moduledoc false
  # Turns UTF-16 into UTF-8 a chunk at a time, and passes other text through unchanged.

  # How much is read before the encoding is decided: a pipe or gzip can give a byte at a time.
  @sample_bytes 4096

  # No character has these codes. They are what a line break or a byte-order mark becomes when
  # read out of step, and the text around them would decode into wrong keys without an error.
  @misread %{
    <<0x0A00::utf8>> => "a byte is missing or extra, or the byte order changes",
    <<0x0A0D::utf8>> => "8-bit text is mixed into it",
    <<0xFFFE::utf8>> => "the byte order changes",
    <<0>> => "it has a NUL character"
  }

  @opaque t ::
            {:undecided, binary()}
            | :bytes
            | {:utf16, :little | :big, offset :: non_neg_integer(), unfinished :: binary()}

  @doc "A decoder for the start of a file."
  @spec new() :: t()
  def new, do: {:undecided, ""}

  @doc "Decodes the next bytes. A problem is worded to follow the file's name."
  @spec decode(t(), binary()) :: {:ok, binary(), t()} | {:error, String.t()}
  def decode({:undecided, start}, bytes) when byte_size(start) + byte_size(bytes) < @sample_bytes,
    do: {:ok, "", {:undecided, start <> bytes}}

  def decode({:undecided, start}, bytes), do: decide(start <> bytes)
  def decode(:bytes, bytes), do: {:ok, bytes, :bytes}

  def decode({:utf16, order, offset, unfinished}, bytes) do
    input = unfinished <> bytes
    {text, rest} = convert(input, order)
    stop = offset + byte_size(input) - byte_size(rest)

    case :binary.match(text, Map.keys(@misread)) do
      {at, size} ->
        before = :unicode.characters_to_binary(binary_part(text, 0, at), :utf8, {:utf16, order})
        damaged(offset + byte_size(before), Map.fetch!(@misread, binary_part(text, at, size)))

      # No character is longer, so more input cannot complete this one.
      :nomatch when byte_size(rest) >= 4 ->
        unpaired(stop)

      :nomatch ->
        {:ok, text, {:utf16, order, stop, rest}}
    end
  end

  @doc "The text that is still held when the file ends."
  @spec finish(t()) :: {:ok, binary()} | {:error, String.t()}
  def finish({:undecided, start}) do
    with {:ok, text, decoder} <- decide(start), {:ok, ""} <- finish(decoder), do: {:ok, text}
  end

  def finish(:bytes), do: {:ok, ""}
  def finish({:utf16, _, _, ""}), do: {:ok, ""}
  def finish({:utf16, _, offset, <<_, _>>}), do: unpaired(offset)

  def finish({:utf16, _, offset, _}),
    do: damaged(offset, "it has an odd number of bytes, so it is cut short or has lost one")

  defp decide(<<mark::binary-size(4), _::binary>>)
       when mark in [<<0xFF, 0xFE, 0, 0>>, <<0, 0, 0xFE, 0xFF>>],
       do: {:error, "is UTF-32; save it as UTF-8 or UTF-16"}

  defp decide(start) do
    case byte_order(start) do
      nil -> {:ok, start, :bytes}
      order -> decode({:utf16, order, 0, ""}, start)
    end
  end

  defp byte_order(<<0xFF, 0xFE, _::binary>>), do: :little
  defp byte_order(<<0xFE, 0xFF, _::binary>>), do: :big

  defp byte_order(start) do
    sample = binary_part(start, 0, min(byte_size(start), @sample_bytes))

    cond do
      mostly_ascii?(for <<unit::little-16 <- sample>>, do: unit) -> :little
      mostly_ascii?(for <<unit::big-16 <- sample>>, do: unit) -> :big
      true -> nil
    end
  end

  # This can hold for one byte order only, and never for 8-bit text, which has no NUL bytes.
  # Control characters give away UTF-32 and arrays of small integers.
  defp mostly_ascii?(units) do
    2 * Enum.count(units, &(&1 < 0x80)) > length(units) and
      Enum.all?(units, &(&1 >= 0x20 or &1 in ~c"\t\n\r"))
  end

  defp convert(input, order) do
    case :unicode.characters_to_binary(input, {:utf16, order}) do
      {_error_or_incomplete, text, rest} -> {text, IO.iodata_to_binary(rest)}
      text -> {text, ""}
    end
  end

  defp unpaired(offset), do: damaged(offset, "half of a surrogate pair is missing")

  defp damaged(offset, cause),
    do: {:error, "is damaged UTF-16, seen #{offset} bytes into its text: #{cause}"}
end
