defmodule Roost.DocsTest do
  # Runs the examples of each page in order, with shared bindings; they assert by matching.
  # A block after `<!-- install -->` is configuration: test/install uses it, and here it is parsed.
  # A block after `<!-- from PATH -->` is part of that file, as test/guide_test.exs checks.
  use Roost.Case, async: true

  @root Path.expand("..", __DIR__)
  @block ~r/^( *<!-- (?:install|from \S+) -->\n)? *```(elixir|erlang)\n(.*?)^ *```/ms

  for path <- Enum.flat_map(["README.md", "docs/*.md"], &Path.wildcard(Path.join(@root, &1))),
      Regex.match?(@block, File.read!(path)) do
    test "the examples in #{Path.relative_to(path, @root)} run" do
      {path, folder} = {unquote(path), temporary_folder()}
      blocks = blocks(File.read!(path))
      assert length(blocks) == length(Regex.scan(~r/```(elixir|erlang)/, File.read!(path)))

      # A VM of its own takes the page's named caches, processes and modules with it.
      in_new_vm(fn ->
        File.cd!(folder)
        Enum.reduce(blocks, %{elixir: [], erlang: []}, &run(&1, &2, path))
        :ok
      end)
    end
  end

  defp blocks(page) do
    for [_, {_, marker_size} = marker, language, {start, _} = code] <-
          Regex.scan(@block, page, return: :index) do
      text = fn {from, size} -> binary_part(page, from, size) end
      line = page |> binary_part(0, start) |> String.split("\n") |> length()

      mode =
        cond do
          marker_size == 0 -> :run
          text.(marker) =~ "<!-- from " -> :skip
          true -> :parse
        end

      {mode, text.(language), text.(code), line}
    end
  end

  defp run({:skip, _language, _code, _line}, bindings, _path), do: bindings

  defp run({:parse, "elixir", code, line}, bindings, path) do
    Code.string_to_quoted!(code, file: path, line: line)
    bindings
  end

  defp run({:run, "elixir", code, line}, bindings, path) do
    refute code =~ "iex>", "#{path}:#{line} has a prompt, so its results would go unchecked"
    {_, bound} = Code.eval_string(code, bindings.elixir, file: path, line: line)
    %{bindings | elixir: bound}
  end

  defp run({mode, "erlang", code, line}, bindings, _path) do
    expressions = parse_erlang(String.to_charlist(code), line)

    if mode == :run do
      {:value, _, bound} = :erl_eval.exprs(expressions, bindings.erlang)
      %{bindings | erlang: bound}
    else
      bindings
    end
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
