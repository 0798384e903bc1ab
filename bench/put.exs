RoostBench.main(RoostBench.Topic.Put, System.argv())
