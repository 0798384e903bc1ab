defmodule Roost.LinksTest do
  # Each relative link in a Markdown page must lead to a file, and its anchor to a heading there.
  use ExUnit.Case, async: true

  @root Path.expand("..", __DIR__)
  @pages ["*.md", "{docs,bench}/*.{md,livemd}", "{examples,integrations}/*/*.md"]

  test "every link between the pages resolves" do
    links =
      for pattern <- @pages,
          page <- Path.wildcard(Path.join(@root, pattern)),
          link <- links(File.read!(page)),
          do: {Path.relative_to(page, @root), link}

    assert links != []
    assert Enum.reject(links, fn {page, link} -> resolves?(page, link) end) == []
  end

  test "a missing file or heading does not resolve" do
    assert resolves?("docs/fetch.md", "design.md#what-max_bytes-counts")
    assert resolves?("docs/fetch.md", "#many-keys")
    refute resolves?("docs/fetch.md", "design.md#many-keys")
    refute resolves?("docs/fetch.md", "README.md")
  end

  defp links(text) do
    text = String.replace(without_blocks(text), ~r/`[^`\n]*`/, "")
    targets = Regex.scan(~r/(?:\]\(|\b(?:src|srcset|href)=")([^)"\s]+)/, text)
    for [_, target] <- targets, URI.parse(target).scheme == nil, do: target
  end

  defp resolves?(page, link) do
    %URI{path: path, fragment: anchor} = URI.parse(link)
    file = Path.join([@root, Path.dirname(page), path || Path.basename(page)])
    File.exists?(file) and (anchor == nil or anchor in anchors(file))
  end

  # ExDoc gives an anchor only to headings of the second and third level.
  defp anchors(path) do
    page = if File.dir?(path), do: Path.join(path, "README.md"), else: path
    headings = Regex.scan(~r/^###? (.*)$/m, without_blocks(File.read!(page)))
    for [_, heading] <- headings, do: anchor(heading)
  end

  # As GitHub makes them.
  defp anchor(heading) do
    heading
    |> String.downcase()
    |> String.replace(~r/[^\w -]/u, "")
    |> String.replace(" ", "-")
  end

  defp without_blocks(text), do: String.replace(text, ~r/^ *```.*?^ *```/ms, "")
end
