defmodule Roost.TemplatesBootTest do
  use Roost.Case, async: true

  # Erlang that learns from 100 maps with the key `Name`, and checks what is read.
  @serve """
  Serve = fun(Name) ->
    Pairs = [{N, \#{Name => N, kind => row, state => <<"published">>}} || N <- lists:seq(1, 100)],
    Cache = roost:new(),
    ok = roost:put_many(Cache, Pairs),
    ok = roost_learner:visit(Cache),
    \#{templated := 100} = roost:stats(Cache),
    Pairs = [{N, roost:get(Cache, N)} || {N, _} <- Pairs],
    sys:get_state(roost_learner),
    Pairs = [{N, roost:get(Cache, N)} || {N, _} <- Pairs]
  end
  """

  defp assert_runs(script, flags) do
    erl = Path.join([:code.root_dir(), "bin", "erl"])
    args = ~w(+S 1 +sbwt none -noinput) ++ flags ++ ["-eval", "#{@serve}, #{script}"]
    assert System.cmd(erl, args, env: [{"ERL_CRASH_DUMP_SECONDS", "0"}]) == {"done", 0}
  end

  # Mix's own file for the application would bring in Elixir, which needs the compiler.
  defp erlang_application(folder) do
    {:ok, [{:application, :roost, keys}]} = :file.consult("src/roost.app.src")
    modules = for path <- Path.wildcard("src/**/*.erl"), do: :"#{Path.basename(path, ".erl")}"
    ebin = Path.join(folder, "roost/ebin")
    File.mkdir_p!(ebin)
    File.ln_s!(:code.priv_dir(:roost), Path.join(folder, "roost/priv"))
    for module <- modules, do: File.cp!(:code.which(module), "#{ebin}/#{module}.beam")
    write_term("#{ebin}/roost.app", {:application, :roost, Keyword.put(keys, :modules, modules)})
    ebin
  end

  defp write_term(path, term), do: File.write!(path, :io_lib.format(~c"~p.~n", [term]))

  defp release(applications) do
    folder = temporary_folder()
    name = Path.join(folder, "release")
    versions = for app <- applications, do: {app, Application.spec(app, :vsn)}
    erts = {:erts, :erlang.system_info(:version)}
    write_term(name <> ".rel", {:release, {~c"release", ~c"1"}, erts, versions})
    options = [:local, :silent, :no_warn_sasl, path: [to_charlist(erlang_application(folder))]]
    assert {:ok, _, _} = :systools.make_script(to_charlist(name), options)
    ["-mode", "embedded", "-boot", name]
  end

  setup_all do
    # Mix keeps only the applications that the project names on the path.
    Enum.each(Path.wildcard("#{:code.lib_dir()}/sasl-*/ebin"), &Code.append_path/1)
  end

  test "an embedded release without the compiler serves values from templates" do
    script = """
    Serve(id), {error, embedded} = code:ensure_loaded(compile),
    [_] = roost_nif:unbuilt_templates(), io:put_chars("done"), halt()
    """

    assert_runs(script, release([:kernel, :stdlib, :roost]))
  end

  test "an embedded release with the compiler loads builders" do
    script = ~s{Serve(id), [] = roost_nif:unbuilt_templates(), io:put_chars("done"), halt()}
    assert_runs(script, release([:kernel, :stdlib, :compiler, :roost]))
  end

  test "after init:restart(), old and new shapes are served and have builders" do
    script = """
    case os:getenv("ROOST_RESTARTED") of
      false -> Serve(old), os:putenv("ROOST_RESTARTED", "yes"), init:restart();
      "yes" -> Serve(new), Serve(old), [] = roost_nif:unbuilt_templates(),
               true = erlang:module_loaded(roost_builder_0), io:put_chars("done"), halt()
    end
    """

    assert_runs(script, release([:kernel, :stdlib, :compiler, :roost]))
  end
end
