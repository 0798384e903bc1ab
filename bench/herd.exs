RoostBench.main(RoostBench.Topic.Herd, System.argv())
