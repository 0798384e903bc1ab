defmodule Roost.GuideTest do
  # The guide's code needs Phoenix and a database, so it runs in an application under examples/.
  # A block of any page that follows `<!-- from PATH -->` must be an excerpt of that file.
  use ExUnit.Case, async: true

  @root Path.expand("..", __DIR__)
  @guide "docs/phoenix.md"
  @quoted_block ~r/^ *<!-- from (\S+) -->\n *```\w+\n(.*?)^ *```/ms

  test "each block of #{@guide} quotes an example application" do
    page = read(@guide)
    paths = for [path, _code] <- quotes(page), do: path
    assert paths != []
    assert Enum.reject(paths, &String.starts_with?(&1, "examples/")) == []
    assert length(Regex.scan(~r/```|~~~/, page)) == 2 * length(paths)
  end

  test "each block that quotes a file is part of that file" do
    for pattern <- ["README.md", "docs/*.md"],
        page <- Path.wildcard(Path.join(@root, pattern)),
        [path, code] <- quotes(File.read!(page)) do
      assert excerpt?(code, read(path)), "#{page} quotes lines that #{path} lacks:\n\n#{code}"
    end
  end

  test "an excerpt is whole lines that follow each other, at any indentation" do
    file = "def total do\n  a = 1\n  b = 2\n  a + b\nend\n"
    assert excerpt?("a = 1\nb = 2\n", file)

    for code <- ["a = 1\na + b\n", "b = 2\na = 1\n", "total do\n", "a = 2\n", "\n"] do
      refute excerpt?(code, file)
    end
  end

  defp quotes(page), do: Regex.scan(@quoted_block, page, capture: :all_but_first)

  defp read(path), do: File.read!(Path.join(@root, path))

  defp excerpt?(code, file) do
    wanted = lines(code)
    wanted in Enum.chunk_every(lines(file), length(wanted), 1) and wanted != [""]
  end

  defp lines(text), do: text |> String.trim() |> String.split("\n") |> Enum.map(&String.trim/1)
end
