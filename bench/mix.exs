defmodule RoostBench.MixProject do
  use Mix.Project

  def project do
    [
      app: :roost_bench,
      version: "0.1.0",
      elixir: "~> 1.14",
      # Keeps the libraries that ERL_LIBS supplies in place of Hex.
      prune_code_paths: false,
      elixirc_options: [
        no_warn_undefined: [
          Benchee,
          Cachex,
          ConCache,
          :cuckoo_cache,
          :kiss_cache,
          :kiss_cache_sup
        ]
      ],
      deps: [{:roost, path: ".."} | hex_deps()]
    ]
  end

  def application, do: [extra_applications: [:logger]]

  defp hex_deps do
    if Code.ensure_loaded?(Hex) and System.get_env("ROOST_BENCH_OFFLINE", "") == "" do
      [
        {:benchee, "~> 1.3"},
        {:cachex, "~> 4.1"},
        {:con_cache, "~> 1.1"},
        {:cuckoo_cache, "~> 0.1"},
        {:kiss_cache, "~> 1.0"},
        {:nebulex_local, "~> 3.0"}
      ]
    else
      []
    end
  end
end
