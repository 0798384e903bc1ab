RoostBench.main(RoostBench.Topic.Idle, System.argv())
