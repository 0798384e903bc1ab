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
      version: to_string(@app[:vsn]),
      description: to_string(@app[:description]),
      elixir: "~> 1.14",
      compilers: [:roost_nif | Mix.compilers()],
      elixirc_paths: ["lib" | extra_paths(Mix.env())],
      # rebar3 has _build/test too, and lays it out differently.
      build_path: "_build/mix",
      deps: [],
      package: package()
    ]
  end

  def application do
    [extra_applications: extra_applications(Mix.env())] ++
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
end
