RoostBench.main(RoostBench.Topic.LargeBinary, System.argv())
