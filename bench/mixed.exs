RoostBench.main(RoostBench.Topic.Mixed, System.argv())
