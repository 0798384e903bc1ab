defmodule RoostBench.Report do
  @moduledoc false

  alias RoostBench.Options

  @type row :: [{atom() | String.t(), term()}]

  @results Path.expand("../../results", __DIR__)

  @spec machine(Options.t()) :: :ok
  def machine(options) do
    line =
      "#{cpu()}, #{System.schedulers_online()} schedulers, " <>
        "OTP #{System.otp_release()}, Elixir #{System.version()}\n"

    IO.write(line)
    write(options, "machine.txt", line)
  end

  @doc "Prints rows that share their columns, and writes them to `name.csv`."
  @spec table(Options.t(), String.t(), String.t(), [row()]) :: :ok
  def table(options, name, title, [first | _] = rows) do
    header = Enum.map(first, &to_string(elem(&1, 0)))
    lines = [header | Enum.map(rows, fn row -> Enum.map(row, &text(elem(&1, 1))) end)]

    widths =
      Enum.zip_with(lines, fn cells -> cells |> Enum.map(&String.length/1) |> Enum.max() end)

    IO.puts("\n" <> title)

    for [label | cells] <- lines do
      padded = Enum.zip_with(cells, tl(widths), &String.pad_leading(&1, &2 + 2))
      IO.puts([String.pad_trailing(label, hd(widths)) | padded])
    end

    csv = Enum.map(lines, fn cells -> [Enum.map_join(cells, ",", &escape/1), "\n"] end)
    write(options, name <> ".csv", csv)
  end

  defp write(options, file, contents) do
    default = if options.variations == [], do: @results, else: Path.join(@results, "partial")
    folder = options.out || default
    File.mkdir_p!(folder)
    File.write!(Path.join(folder, file), contents)
  end

  defp text(float) when is_float(float),
    do: :erlang.float_to_binary(float, decimals: if(abs(float) < 100, do: 2, else: 0))

  defp text(other), do: to_string(other)

  defp escape(cell) do
    if String.contains?(cell, [",", "\"", "\n"]),
      do: ~s("#{String.replace(cell, "\"", "\"\"")}"),
      else: cell
  end

  defp cpu do
    with {:ok, info} <- File.read("/proc/cpuinfo"),
         [_, model] <- Regex.run(~r/model name\s*: (.*)/, info) do
      model
    else
      _ -> to_string(:erlang.system_info(:system_architecture))
    end
  end
end
