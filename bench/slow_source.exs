RoostBench.main(RoostBench.Topic.SlowSource, System.argv())
