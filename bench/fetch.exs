RoostBench.main(RoostBench.Topic.Fetch, System.argv())
