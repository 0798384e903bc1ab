RoostBench.main(RoostBench.Topic.Scale, System.argv())
