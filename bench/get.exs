RoostBench.main(RoostBench.Topic.Get, System.argv())
