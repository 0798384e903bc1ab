defmodule Mix.Tasks.Compile.RoostNif do
  @moduledoc false
  use Mix.Task.Compiler

  # In an umbrella, a task that is not recursive runs in the root, which is no application.
  @recursive true

  @impl true
  def run(_args) do
    escript = Path.join([:code.root_dir(), "bin", "escript"])
    args = ["scripts/build_nif.escript", Mix.Project.app_path()]

    case System.cmd(escript, args, into: IO.binstream(:stdio, :line)) do
      {_, 0} -> {:noop, []}
      {_, _} -> Mix.raise("Roost's native library was not built; the reason is above")
    end
  end
end

defmodule Roost.MixProject do
  use Mix.Project

  {:ok, [{:application, :roost, app}]} = :file.consult(Path.join(__DIR__, "src/roost.app.src"))
  @app app

  def project do
    [
      app: :roost,
      name: "Roost",
      version: to_string(@app[:vsn]),
      description: to_string(@app[:description]),
      elixir: "~> 1.14",
      compilers: [:roost_nif | Mix.compilers()],
      elixirc_paths: ["lib" | extra_paths(Mix.env())],
      # rebar3 has _build/test too, and lays it out differently.
      build_path: "_build/mix",
      deps: [],
      package: package(),
      docs: &docs/0
    ]
  end

  def application do
    [extra_applications: [telemetry: :optional] ++ extra_applications(Mix.env())] ++
      Keyword.take(@app, [:mod, :registered, :env])
  end

  defp extra_paths(:test), do: ["demo", "test/support"]
  defp extra_paths(:dev), do: ["demo"]
  defp extra_paths(_), do: []

  defp extra_applications(:test), do: [:logger]
  defp extra_applications(_), do: []

  defp package do
    links = Map.new(@app[:links], fn {name, url} -> {to_string(name), to_string(url)} end)

    [links: links] ++
      for key <- [:licenses, :build_tools, :files], do: {key, Enum.map(@app[key], &to_string/1)}
  end

  # Read by scripts/docs. A page goes in the first group that matches it.
  defp docs do
    groups = [
      "Getting started": ~w(README.md docs/*.livemd docs/{installing,phoenix,migrating}.md),
      Guides: ~w(docs/{fetch,starting-warm}.md docs/{policies,production}.md
                 docs/{clusters,snapshots}.md),
      Integrations: ~w(integrations/*/README.md examples/*/README.md),
      Measurements: ~w(docs/performance.md docs/eviction.md bench/README.md),
      Project: ~w(CHANGELOG.md docs/{design,protocol}.md CONTRIBUTING.md LICENSE),
      Reference: ~w(docs/reference.md docs/*.md)
    ]

    pages = for {group, globs} <- groups, g <- globs, page <- Path.wildcard(g), do: {group, page}
    pages = Enum.uniq_by(pages, &elem(&1, 1))
    names = Map.new(pages, fn {_, page} -> {Path.expand(page), page_name(page)} end)
    copies = for {group, page} <- pages, do: {group, copy_page(page, names)}
    order = [:"Getting started", :Guides, :Integrations, :Reference, :Measurements, :Project]

    [
      main: "readme",
      formatters: ["html"],
      skip_code_autolink_to: ["t:duration/0"],
      assets: %{staged("images") => "images"},
      extras: Keyword.values(copies),
      groups_for_extras: for(group <- order, do: {group, Keyword.get_values(copies, group)}),
      groups_for_modules: [
        "Elixir": [Roost, Roost.Sandbox, Roost.Error],
        Erlang: [:roost, :roost_kiss]
      ]
    ]
  end

  defp page_name("docs/" <> name), do: name
  defp page_name(page), do: page |> String.replace("/README", "") |> String.replace("/", "-")

  # ExDoc resolves a link by its last segment, and several pages are a README.md. So it gets
  # copies with distinct names, and with their links and images changed to match.
  defp copy_page(page, names) do
    text =
      Regex.replace(~r/\]\(([^)#\s]+)/, File.read!(page), fn link, target ->
        path = Path.expand(target, Path.dirname(page))

        cond do
          name = names[path] || names[Path.join(path, "README.md")] -> "](" <> name
          image?(target) -> "](" <> copy_image(path)
          true -> link
        end
      end)

    stage(page_name(page), text)
  end

  defp image?(target), do: Path.extname(target) in ~w(.svg .png) and not (target =~ "://")

  defp copy_image(path) do
    name = "images/" <> String.replace(Path.relative_to_cwd(path), "/", "-")
    stage(name, File.read!(path))
    name
  end

  defp stage(name, content) do
    File.mkdir_p!(Path.dirname(staged(name)))
    File.write!(staged(name), content)
    staged(name)
  end

  defp staged(name), do: Path.join([Mix.Project.build_path(), "pages", name])
end
