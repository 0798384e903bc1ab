RoostBench.main(RoostBench.Topic.Kiss, System.argv())
