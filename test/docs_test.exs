defmodule Roost.DocsTest do
  # Runs the examples of each page in order, with shared bindings; they assert by matching.
  # A block that can't run here says on the line before it what tests it:
  # after `<!-- install -->` it is a dependency, which test/install/run installs, and
  # after `<!-- from PATH -->` it is an excerpt of that file, which its own project's tests run.
  use Roost.Case, async: true

  @root Path.expand("..", __DIR__)
  @block ~r/^(?: *<!-- (install|from \S+) -->\n+)? *```(elixir|erlang)\n(.*?)^ *```/ms

  # The examples of this page need Nebulex, so the adapter's tests run them.
  @run_elsewhere "integrations/nebulex/README.md"

  for pattern <- ["*.md", "{docs,bench}/*.{md,livemd}", "{examples,integrations}/*/*.md"],
      path <- Path.wildcard(Path.join(@root, pattern)),
      Regex.match?(@block, File.read!(path)) do
    @page Path.relative_to(path, @root)

    test "the examples in #{@page} run, or are tested code" do
      blocks = blocks(read(@page))
      assert length(blocks) == length(Regex.scan(~r/```(elixir|erlang)/, read(@page)))

      {examples, marked} = Enum.split_with(blocks, &(&1.marker == ""))
      Enum.each(marked, &check_marked(&1, @page))
      run_all(examples, @page)
    end
  end

  defp read(path), do: File.read!(Path.join(@root, path))

  defp blocks(page) do
    for [_, marker, language, {start, _} = code] <- Regex.scan(@block, page, return: :index) do
      text = fn {from, size} -> binary_part(page, max(from, 0), size) end
      line = page |> binary_part(0, start) |> String.split("\n") |> length()
      %{marker: text.(marker), language: text.(language), code: text.(code), line: line}
    end
  end

  defp check_marked(%{marker: "install", code: "Mix.install([" <> rest}, _notebook) do
    assert read("README.md") =~ "\n" <> String.trim_trailing(rest, "])\n") <> "\n"
  end

  defp check_marked(%{marker: "install", code: code, line: line}, page) do
    assert page =~ ~r{^(integrations/[^/]+/)?README.md$} and code =~ "example.com/roost.git",
           "#{page}:#{line} is not a dependency that test/install/run installs"
  end

  defp check_marked(%{marker: "from " <> source, code: code, line: line}, page) do
    assert String.contains?(words(read(source)), words(code)),
           "#{page}:#{line} is not in #{source}"
  end

  defp words(text), do: text |> String.split() |> Enum.join(" ")

  defp run_all(examples, page) when examples == [] or page == @run_elsewhere, do: :ok

  defp run_all(examples, page) do
    folder = temporary_folder()

    # A VM of its own takes the page's named caches, processes and modules with it.
    in_new_vm(fn ->
      File.cd!(folder)
      Enum.reduce(examples, %{elixir: [], erlang: []}, &run(&1, &2, Path.join(@root, page)))
      :ok
    end)
  end

  defp run(%{language: "elixir", code: code, line: line}, bindings, path) do
    refute code =~ "iex>", "#{path}:#{line} has a prompt, so its results would go unchecked"
    {_, bound} = Code.eval_string(code, bindings.elixir, file: path, line: line)
    %{bindings | elixir: bound}
  end

  defp run(%{language: "erlang", code: code, line: line}, bindings, _path) do
    expressions = parse_erlang(String.to_charlist(code), line)
    {:value, _, bound} = :erl_eval.exprs(expressions, bindings.erlang)
    %{bindings | erlang: bound}
  end

  defp parse_erlang(text, line) do
    case :erl_scan.tokens([], text, line) do
      {:done, {:ok, tokens, next_line}, rest} ->
        assert {:ok, expressions} = :erl_parse.parse_exprs(tokens)
        expressions ++ parse_erlang(rest, next_line)

      _unfinished ->
        assert {:ok, [], _} = :erl_scan.string(text, line)
        []
    end
  end
end
