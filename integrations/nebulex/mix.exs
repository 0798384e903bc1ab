defmodule Roost.Nebulex.MixProject do
  use Mix.Project

  def project do
    [
      app: :roost_nebulex,
      version: "0.1.0",
      elixir: "~> 1.14",
      # Keeps the libraries that ERL_LIBS supplies in place of Hex.
      prune_code_paths: false,
      deps: [{:roost, path: "../.."} | hex_deps()]
    ]
  end

  def application, do: [extra_applications: [:nebulex, :nimble_options, :telemetry]]

  defp hex_deps do
    if Code.ensure_loaded?(Hex) and System.get_env("ROOST_NEBULEX_OFFLINE", "") == "" do
      [
        {:nebulex, "~> 3.0.4"},
        {:nimble_options, "~> 1.0"},
        {:telemetry, "~> 1.0"},
        {:decorator, "~> 1.4", optional: true},
        {:mimic, "~> 1.7", only: :test},
        {:stream_data, "~> 1.1", only: :test},
        # The Hex package leaves out the shared adapter suite.
        {:nebulex_source,
         github: "elixir-nebulex/nebulex", tag: "v3.0.4", only: :test, app: false, compile: false}
      ]
    else
      []
    end
  end
end
