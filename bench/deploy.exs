RoostBench.main(RoostBench.Topic.Deploy, System.argv())
