RoostBench.main(RoostBench.Topic.Memory, System.argv())
