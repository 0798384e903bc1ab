RoostBench.main(RoostBench.Topic.Stalls, System.argv())
