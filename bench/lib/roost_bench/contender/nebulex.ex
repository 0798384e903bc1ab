defmodule RoostBench.Contender.Nebulex do
  @moduledoc false
  use RoostBench.Contender, name: "Nebulex"

  @cache __MODULE__.Cache

  # The cache module is defined at run time, so that the suite compiles without Nebulex.
  @definition (quote do
                 use Nebulex.Cache, otp_app: :roost_bench, adapter: Nebulex.Adapters.Local
               end)
  @compile {:no_warn_undefined, @cache}

  @impl true
  def start(_entries) do
    unless Code.ensure_loaded?(@cache), do: Module.create(@cache, @definition, file: __ENV__.file)
    {:ok, _} = @cache.start_link(telemetry: false, stats: false)
  end

  @impl true
  def stop, do: @cache.stop()

  @impl true
  def get(key), do: @cache.fetch(key)

  @impl true
  def put(key, value), do: @cache.put(key, value, ttl: @ttl)

  @impl true
  def delete(key), do: @cache.delete(key)
end
