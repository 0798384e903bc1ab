RoostBench.main(RoostBench.Topic.Cluster, System.argv())
