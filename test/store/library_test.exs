defmodule Roost.LibraryTest do
  use Roost.Case, async: true

  @other_mark "roost-source-00000000"

  defp built(extension),
    do: File.read!(Application.app_dir(:roost, "priv/roost_nif" <> extension))

  defp other_library, do: String.replace(built(".so"), built(".source"), @other_mark)

  # As libraries were before they had marks.
  defp unmarked_library, do: String.replace(built(".so"), "roost-source-", "-------------")

  describe "the build" do
    setup do
      folder = temporary_folder()

      for path <- Path.wildcard("native/{Cargo.*,roost_*}") do
        File.mkdir_p!(Path.join(folder, "native"))
        File.cp_r!(path, Path.join(folder, path))
      end

      %{folder: folder}
    end

    defp build(folder, library) do
      path = Path.join(folder, "given.so")
      File.write!(path, library)
      escript = Path.join([:code.root_dir(), "bin", "escript"])
      options = [cd: folder, env: [{"ROOST_NIF_PATH", path}], stderr_to_stdout: true]
      System.cmd(escript, [Path.expand("scripts/build_nif.escript"), "out"], options)
    end

    test "refuses a library of other source, and installs nothing", %{folder: folder} do
      for {library, mark} <- [{other_library(), @other_mark}, {unmarked_library(), "no mark"}] do
        assert {output, 1} = build(folder, library)
        assert output =~ "given.so was built from other source than this Roost's"
        assert output =~ "it has #{mark}, where #{built(".source")} is needed"
        assert output =~ "Unset ROOST_NIF_PATH"
        refute File.exists?(Path.join(folder, "out"))
      end
    end

    test "notices a change to any crate of the library", %{folder: folder} do
      for file <- ~w(Cargo.lock roost_codec/Cargo.toml roost_core/src/table/mod.rs) do
        path = Path.join([folder, "native", file])
        former = File.read!(path)
        File.write!(path, former <> "\n")
        assert {_, 1} = build(folder, built(".so"))
        File.write!(path, former)
      end
    end

    test "overlooks line endings, editors' files and tests", %{folder: folder} do
      for path <- Path.wildcard(Path.join(folder, "native/**/*.{rs,toml,lock}")) do
        File.write!(path, String.replace(File.read!(path), ~r/\r?\n/, "\r\n"))
      end

      for file <- ["src/lib.rs~", "src/._lib.rs", "src/lib copy.rs", "tests/new.rs"] do
        File.write!(Path.join([folder, "native/roost_core", file]), "stray")
      end

      File.ln_s!("nowhere", Path.join(folder, "native/roost_core/src/.#lib.rs"))
      assert build(folder, built(".so")) == {"", 0}
      assert File.read!(Path.join(folder, "out/priv/roost_nif.source")) == built(".source")
    end
  end

  describe "loading" do
    setup do
      folder = Path.join(temporary_folder(), "roost")
      File.mkdir_p!(Path.join(folder, "priv"))
      File.cp_r!(Application.app_dir(:roost, "ebin"), Path.join(folder, "ebin"))
      vm = start_vm(start: false)
      true = :peer.call(vm, :code, :replace_path, [:roost, to_charlist(folder <> "/ebin")])
      run_in(vm, fn -> forward_logs() end)
      %{folder: folder, vm: vm}
    end

    defp install(folder, library, mark) do
      for {file, content} <- [{"priv/roost_nif.so", library}, {"priv/roost_nif.source", mark}] do
        File.rm(Path.join(folder, file))
        if content, do: File.write!(Path.join(folder, file), content)
      end
    end

    defp start(vm), do: :peer.call(vm, :application, :ensure_all_started, [:roost], :infinity)

    test "refuses to start with a library it can't vouch for", %{folder: folder, vm: vm} do
      for {library, mark, cause} <- [
            {other_library(), built(".source"), "roost_nif.so was built from other source"},
            {unmarked_library(), built(".source"), "roost_nif.so was built from other source"},
            {built(".so"), nil, "roost_nif.source is missing"},
            {nil, built(".source"), "roost_nif.so: no such file"}
          ] do
        install(folder, library, mark)
        assert {:error, {:roost, {{:native_library, message}, _}}} = start(vm)
        assert message =~ cause
        assert message =~ "Compile Roost again"
      end

      install(folder, built(".so"), built(".source"))
      assert {:ok, _} = start(vm)
    end

    test "refuses the library that the VM kept from before a build", %{folder: folder, vm: vm} do
      install(folder, built(".so"), built(".source"))
      run_in(vm, fn -> {:ok, _} = Roost.start_cache(:pins_the_library) end)
      install(folder, other_library(), @other_mark)

      run_in(vm, fn ->
        forward_logs()
        :code.delete(:roost_nif)
        :code.purge(:roost_nif)
        assert :code.load_file(:roost_nif) == {:error, :on_load_failure}
        assert_receive {:logged, %{msg: {~c"roost: ~ts", [message]}}}
        assert message =~ "this VM still holds a library built from other source"
      end)
    end
  end
end
