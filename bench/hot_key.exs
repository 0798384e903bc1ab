RoostBench.main(RoostBench.Topic.HotKey, System.argv())
