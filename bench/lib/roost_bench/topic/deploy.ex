defmodule RoostBench.Topic.Deploy do
  @moduledoc false
  # Three nodes on loopback are replaced one by one, as the tests do it.
  @behaviour RoostBench
  @compile {:no_warn_undefined, :roost_cluster_deploy}

  alias RoostBench.{Nodes, Options, Report, Vm}

  @deploys [
    {"without handoff", 1, handoff: false},
    {"the same release", 1, handoff: true},
    {"a new release", 2, handoff: true},
    {"a new release with version set", 2, handoff: true, version: 1}
  ]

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
      for {deploy, release, given} <- @deploys do
        [
          deploy: deploy,
          loads: Vm.uncaptured(fn -> :roost_cluster_deploy.loads(release, given) end)
        ]
      end

    Report.table(options, "deploy_loads", "invalidate: loads of 2,000 rows", loads)
  end
end
