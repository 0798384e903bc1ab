# Runs Dialyzer on a folder of .beam files, with no Hex package. The PLT holds only the modules
# that those files name, because all of OTP's and Elixir's take minutes to analyse.
[ebin] = System.argv()
beams = ebin |> Path.join("*.beam") |> Path.wildcard() |> Enum.map(&to_charlist/1)

atoms = fn
  atom, _ when is_atom(atom) -> [atom]
  tuple, atoms when is_tuple(tuple) -> atoms.(Tuple.to_list(tuple), atoms)
  list, atoms when is_list(list) -> Enum.flat_map(list, &atoms.(&1, atoms))
  _, _ -> []
end

named =
  Enum.flat_map(beams, fn beam ->
    {:ok, {_, [abstract_code: code]}} = :beam_lib.chunks(beam, [:abstract_code])
    atoms.(code, atoms)
  end)

libraries =
  for app <- [:erts, :kernel, :stdlib, :elixir],
      module <- Enum.uniq(named),
      path = Path.join([:code.lib_dir(app), "ebin", "#{module}.beam"]),
      File.exists?(path),
      do: to_charlist(Path.expand(path))

plt = ~c"_build/dialyzer-#{:erlang.phash2({System.version(), Enum.sort(libraries)})}.plt"
File.exists?(plt) or :dialyzer.run(analysis_type: :plt_build, output_plt: plt, files: libraries)

# Unknown functions are left to xref, which knows that telemetry is optional.
warnings =
  [plts: [plt], files: beams, warnings: [:error_handling]]
  |> :dialyzer.run()
  |> Enum.reject(&match?({:warn_unknown, _, _}, &1))

Enum.each(warnings, &IO.puts(:dialyzer.format_warning(&1)))
IO.puts("Dialyzer: #{length(warnings)} warnings in #{length(beams)} modules")
if warnings != [], do: System.halt(1)
