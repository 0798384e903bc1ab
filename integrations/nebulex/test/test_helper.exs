source =
  System.get_env("NEBULEX_SOURCE") || Mix.Project.deps_paths()[:nebulex_source] ||
    to_string(:code.lib_dir(:nebulex))

File.dir?(Path.join(source, "test/shared")) ||
  Mix.raise("#{source} lacks Nebulex's shared tests; set NEBULEX_SOURCE to a checkout of v3.0.4")

patterns = ~w(
  support/{test_adapter,fake_adapter}.exs
  support/{test_cache,cache_case}.exs
  shared/cache/*.exs
  shared/*.exs
)

for pattern <- patterns,
    file <- Path.wildcard(Path.join([source, "test", pattern])),
    do: Code.require_file(file)

{:ok, _} = Application.ensure_all_started(:logger)
{:ok, _} = Application.ensure_all_started(:stream_data)
ExUnit.start()
