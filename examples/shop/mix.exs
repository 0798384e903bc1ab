defmodule Shop.MixProject do
  use Mix.Project

  @libraries [
    bandit: "~> 1.6",
    ecto_sql: "~> 3.12",
    jason: "~> 1.4",
    phoenix: "~> 1.8",
    phoenix_html: "~> 4.1",
    phoenix_live_view: "~> 1.1",
    postgrex: "~> 0.20",
    telemetry_metrics: "~> 1.0"
  ]

  def project do
    [
      app: :shop,
      version: "0.1.0",
      elixir: "~> 1.15",
      elixirc_paths: if(Mix.env() == :test, do: ["lib", "test/support"], else: ["lib"]),
      # Keeps the libraries that ERL_LIBS supplies in place of Hex.
      prune_code_paths: false,
      deps: [{:roost, path: "../.."} | if(hex?(), do: @libraries, else: [])],
      aliases: [
        setup: ["ecto.create", "ecto.migrate"],
        test: ["ecto.create --quiet", "ecto.migrate --quiet", "test"]
      ]
    ]
  end

  def application do
    supplied = if hex?(), do: [], else: Keyword.keys(@libraries)
    [mod: {Shop.Application, []}, extra_applications: [:logger | supplied]]
  end

  defp hex?, do: Code.ensure_loaded?(Hex) and System.get_env("ROOST_SHOP_OFFLINE", "") == ""
end
