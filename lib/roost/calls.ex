defmodule Roost.Calls do
  @moduledoc false
  # Reads the argument names, specs and summaries of `Roost`, for cache modules to copy. It reads
  # the source while Roost is compiled, because a build may strip docs and specs from the beam.

  @type call :: %{
          name: atom,
          args: [Macro.t()],
          defaults: [Macro.t()],
          spec: Macro.t(),
          summary: String.t()
        }

  @doc "Each function in the file that follows a `@doc` and a `@spec`, in that order."
  @spec read(Path.t()) :: [call]
  def read(file) do
    {:defmodule, _, [_, [do: {:__block__, _, forms}]]} =
      file |> File.read!() |> Code.string_to_quoted!() |> Macro.prewalk(&without_position/1)

    types = for {:@, _, [{:type, _, [{:"::", _, [{name, _, _}, _]}]}]} <- forms, do: name

    for [{:@, _, [{:doc, _, [doc]}]}, {:@, _, [{:spec, _, [spec]}]}, {kind, _, [head | _]}] <-
          Enum.chunk_every(forms, 3, 1),
        kind in [:def, :defdelegate] do
      {name, args} = Macro.decompose_call(head)

      %{
        name: name,
        args: Enum.map(args, &without_default/1),
        defaults: for({:\\, _, [_, default]} <- args, do: default),
        spec: Macro.postwalk(spec, &qualify(&1, types)),
        summary: summary(doc)
      }
    end
  end

  # Otherwise a warning about a cache module would cite a line of another file.
  defp without_position(form), do: Macro.update_meta(form, fn _ -> [] end)

  defp without_default({:\\, _, [arg, _]}), do: arg
  defp without_default(arg), do: arg

  # A cache module has none of Roost's types, and may have aliases of its own.
  defp qualify({:__aliases__, _, segments}, _), do: Module.concat(segments)

  defp qualify({name, _, nil} = type, types),
    do: if(name in types, do: {{:., [], [Roost, name]}, [], []}, else: type)

  defp qualify(other, _), do: other

  # In a cache module, `put/4` would name no function, or the wrong one.
  defp summary(doc) do
    [paragraph | _] = String.split(doc, ~r/\R\R/, parts: 2)
    paragraph |> String.trim() |> String.replace(~r/`(\w+!?\/\d)`/, "`Roost.\\1`")
  end
end
