defmodule RoostBench.Nodes do
  @moduledoc false
  # Connected nodes on loopback, started as the tests start theirs.
  @compile {:no_warn_undefined, :roost_cluster_nodes}

  alias RoostBench.Vm

  @tests Path.expand("../../../test/cluster", __DIR__)

  @spec with_nodes(pos_integer(), ([pid()] -> result)) :: result when result: term()
  def with_nodes(count, fun) do
    load_test_code()
    peers = for _ <- 1..count, do: start_node()

    try do
      :roost_cluster_nodes.connect(peers)
      fun.(peers)
    after
      Enum.each(peers, &:roost_cluster_nodes.stop/1)
    end
  end

  @spec load_test_code() :: true | {:error, term()}
  def load_test_code do
    folder = to_charlist(Path.join(System.tmp_dir!(), "launcher-of-roost-#{System.pid()}"))
    File.mkdir_p!(folder)

    for module <- ~w(roost_cluster_nodes roost_cluster_release roost_cluster_deploy) do
      source = to_charlist(Path.join(@tests, module))
      {:ok, _} = :compile.file(source, [:report, outdir: folder])
    end

    :code.add_path(folder)
  end

  defp start_node do
    peer = Vm.uncaptured(fn -> :roost_cluster_nodes.start([], []) end)
    :ok = :peer.call(peer, :code, :add_pathsz, [:code.get_path()], :infinity)
    {:ok, _} = :peer.call(peer, :application, :ensure_all_started, [:roost], :infinity)
    :roost_cluster_nodes.distribute(peer)
    peer
  end
end
