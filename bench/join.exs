RoostBench.main(RoostBench.Topic.Join, System.argv())
