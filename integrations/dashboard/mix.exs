defmodule RoostDashboard.MixProject do
  use Mix.Project

  def project do
    [
      app: :roost_dashboard,
      version: "0.1.0",
      description: "A Phoenix LiveDashboard page and Telemetry.Metrics definitions for Roost",
      elixir: "~> 1.14",
      elixirc_paths: if(Mix.env() == :test, do: ["lib", "test/support"], else: ["lib"]),
      # Keeps the libraries that ERL_LIBS supplies in place of Hex.
      prune_code_paths: false,
      deps: [{:roost, path: "../.."} | if(hex?(), do: hex_deps(), else: [])]
    ]
  end

  def application do
    [extra_applications: [:logger | if(hex?(), do: [], else: supplied(Mix.env()))]]
  end

  defp hex?, do: Code.ensure_loaded?(Hex) and System.get_env("ROOST_DASHBOARD_OFFLINE", "") == ""

  defp hex_deps do
    [
      {:phoenix_live_dashboard, "~> 0.8.7"},
      {:phoenix_live_view, "~> 1.0"},
      {:telemetry_metrics, "~> 1.0"},
      {:bandit, "~> 1.6", only: :test},
      {:floki, "~> 0.36", only: :test},
      {:jason, "~> 1.4", only: :test},
      # LiveView's tests parse HTML with this from 1.1 on.
      {:lazy_html, ">= 0.1.0", only: :test}
    ]
  end

  defp supplied(:test), do: supplied(:prod) ++ [:bandit, :floki, :jason, :phoenix_pubsub, :plug]

  defp supplied(_) do
    ~w(phoenix phoenix_html phoenix_live_dashboard phoenix_live_view telemetry telemetry_metrics)a
  end
end
