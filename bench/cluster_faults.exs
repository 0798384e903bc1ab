RoostBench.main(RoostBench.Topic.ClusterFaults, System.argv())
