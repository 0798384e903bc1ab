defmodule Roost.CacheModule do
  @moduledoc false
  # What `use Roost` defines.

  @not_copied [:new, :start_cache, :child_spec, :start_link, :caches]

  @spec define(Macro.t(), [Roost.Calls.call()]) :: Macro.t()
  def define(options, calls) do
    # A function for each arity, because a default argument would cost `get/1` another call.
    functions =
      for call <- calls,
          call.name not in @not_copied,
          omitted <- 0..length(call.defaults),
          do: function(call, length(call.args) - omitted)

    options = quote do: Roost.CacheModule.with_app(unquote(options), unquote(compiling_app()))

    quote do
      @doc "A child that this cache lives as long as. See `Roost.child_spec/1`."
      @spec child_spec(keyword | map) :: Supervisor.child_spec()
      def child_spec(options),
        do: Roost.CacheModule.child_spec(__MODULE__, unquote(options), options)

      @doc "Starts this cache, with `options` in place of the configured ones."
      @spec start_link(keyword | map) :: GenServer.on_start()
      def start_link(options \\ []) do
        Roost.start_link(Roost.CacheModule.merge(__MODULE__, unquote(options), options))
      end

      unquote_splicing(functions)
      defoverridable child_spec: 1, start_link: 0, start_link: 1
    end
  end

  defp compiling_app do
    if List.keymember?(Application.started_applications(), :mix, 0),
      do: apply(Mix.Project, :config, [])[:app]
  end

  @spec with_app(keyword | map, atom) :: map
  def with_app(of_use, app), do: of_use |> to_map() |> Map.put_new(:otp_app, app)

  defp function(%{name: :defer} = call, 1) do
    quote do
      @doc unquote("#{call.summary}\n\nSee `Roost.defer/1`.")
      @spec unquote(call.spec)
      defdelegate defer(unquote_splicing(call.args)), to: Roost
    end
  end

  defp function(%{name: name} = call, arity) do
    {[_cache | args], omitted} = Enum.split(call.args, arity)
    defaults = Enum.take(call.defaults, -length(omitted))

    notes =
      for {arg, default} <- Enum.zip(omitted, defaults),
          do: ", with `#{Macro.to_string(arg)}` as `#{Macro.to_string(default)}`"

    doc = "#{call.summary}\n\nCalls `Roost.#{name}/#{length(call.args)}` on this cache#{notes}."

    quote do
      @doc unquote(doc)
      @spec unquote(spec(call.spec, args))
      def unquote(name)(unquote_splicing(args)),
        do: unquote(callee(name)).unquote(name)(__MODULE__, unquote_splicing(args ++ defaults))
    end
  end

  defp spec({:when, meta, [spec, variables]}, args),
    do: {:when, meta, [spec(spec, args), variables]}

  defp spec({:"::", meta, [{name, _, [_cache | types]}, result]}, args),
    do: {:"::", meta, [{name, [], Enum.take(types, length(args))}, result]}

  # One call fewer keeps a read as fast as `Roost.get/3`.
  defp callee(:get), do: :roost
  defp callee(_), do: Roost

  @spec child_spec(module, keyword | map, keyword | map) :: Supervisor.child_spec()
  def child_spec(module, of_use, of_child) do
    spec = %{id: module, start: {module, :start_link, [of_child]}}

    # A module's own `start_link` may take other arguments, and then nothing is known.
    if plain?(module, of_use, of_child), do: spec, else: Map.put(spec, :shutdown, :infinity)
  end

  defp plain?(module, of_use, of_child) do
    not Map.has_key?(Roost.child_spec(merge(module, of_use, of_child)), :shutdown)
  rescue
    ArgumentError -> false
  end

  @spec merge(module, keyword | map, keyword | map) :: map
  def merge(module, of_use, of_child) do
    {otp_app, of_use} = Map.pop(to_map(of_use), :otp_app)
    is_atom(otp_app) || :roost_error.expected("otp_app", "an atom", otp_app)
    configured = if otp_app, do: Application.get_env(otp_app, module, []), else: []
    options = of_use |> Map.merge(to_map(configured)) |> Map.merge(to_map(of_child))

    if Map.get(options, :name, module) != module,
      do:
        raise(
          ArgumentError,
          "#{inspect(module)} is its cache's name, so it takes no option :name"
        )

    Map.put(options, :name, module)
  end

  defp to_map(options) when is_map(options), do: options

  defp to_map(options) do
    pairs = if is_list(options), do: :proplists.unfold(options)

    Keyword.keyword?(pairs) ||
      :roost_error.expected("the options", "a keyword list or a map", options)

    pairs |> Enum.reverse() |> Map.new()
  end
end
