defmodule RoostBench.Topic.Deploy do
  @moduledoc false
  # Three nodes on loopback are replaced one by one, as the tests do it.
  @behaviour RoostBench
  @compile {:no_warn_undefined, :roost_cluster_deploy}

  alias RoostBench.{Nodes, Options, Report, Vm}

  @impl true
  def run(options) do
    Nodes.load_test_code()
    sessions = Options.scaled(options, 100_000)

    rows =
      for _ <- 1..options.runs do
        report = Vm.uncaptured(fn -> :roost_cluster_deploy.sessions(sessions) end)
        [{:sessions, sessions} | Enum.sort(report)]
      end

    Report.table(options, "deploy", "partition with handoff: each run", rows)

    loads =
      for handoff <- [false, true] do
        [handoff: handoff, loads: Vm.uncaptured(fn -> :roost_cluster_deploy.loads(handoff) end)]
      end

    Report.table(options, "deploy_loads", "invalidate: loads of 2,000 rows", loads)
  end
end
