RoostBench.main(RoostBench.Topic.Latency, System.argv())
