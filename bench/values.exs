RoostBench.main(RoostBench.Topic.Values, System.argv())
