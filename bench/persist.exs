RoostBench.main(RoostBench.Topic.Persist, System.argv())
